// The library's C interface: one handler for XLA, and the choice of an instruction set.

#include <algorithm>
#include <atomic>
#include <condition_variable>
#include <exception>
#include <memory>
#include <mutex>

#if defined(__linux__)
#include <sys/mman.h>
#endif

#include "call.h"
#include "xla/ffi/api/ffi.h"

namespace acssm {
namespace {

namespace ffi = xla::ffi;

// In the order of INSTRUCTION_SETS in __init__.py.
enum InstructionSet { kBaseline, kAvx2, kAvx512 };

int best_instruction_set() {
#if ACSSM_X86
  __builtin_cpu_init();
  if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return kBaseline;
  const bool wide = __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq");
  return wide ? kAvx512 : kAvx2;
#else
  return kBaseline;
#endif
}

std::atomic<int> chosen_instruction_set{best_instruction_set()};

void run(const Call& call) {
#if ACSSM_X86
  if (chosen_instruction_set == kAvx512) return avx512::run(call);
  if (chosen_instruction_set == kAvx2) return avx2::run(call);
#endif
  baseline::run(call);
}

// Items that threads claim in chunks. The caller claims them too, and waits only for those under
// way, so it finishes even if every thread of the pool is busy. A helper that starts late finds
// nothing to claim, and never touches `work`, which may be gone by then.
class Job {
 public:
  Job(Index count, Index chunk, const Work& work) : count_(count), chunk_(chunk), work_(work) {}

  void help() {
    for (Index first; (first = next_.fetch_add(chunk_)) < count_;) {
      const Index end = std::min(first + chunk_, count_);
      std::exception_ptr failure;
      try {
        work_(first, end);
      } catch (...) {
        failure = std::current_exception();
      }
      const std::lock_guard<std::mutex> lock(mutex_);
      if (failure) failure_ = failure;
      done_ += end - first;
      if (done_ == count_) finished_.notify_all();
    }
  }

  void wait() {
    std::unique_lock<std::mutex> lock(mutex_);
    finished_.wait(lock, [this] { return done_ == count_; });
    if (failure_) std::rethrow_exception(failure_);
  }

 private:
  const Index count_, chunk_;
  const Work& work_;
  std::atomic<Index> next_{0};
  std::mutex mutex_;
  std::condition_variable finished_;
  Index done_ = 0;
  std::exception_ptr failure_;
};

void share(ffi::ThreadPool& pool, Index threads, Index count, const Work& work) {
  constexpr Index kChunksPerThread = 8;
  const Index chunk = std::max<Index>(count / (threads * kChunksPerThread), 1);
  const auto job = std::make_shared<Job>(count, chunk, work);
  for (Index helper = 1; helper < std::min(threads, count); ++helper) {
    pool.Schedule([job] { job->help(); });
  }
  job->help();
  job->wait();
}

// XLA maps a large result afresh for each call. Faulting it in by small pages takes longer than
// any scan here, so ask for huge ones, as NumPy does for its own arrays.
void ask_for_huge_pages([[maybe_unused]] const ffi::AnyBuffer& buffer) {
#if defined(MADV_HUGEPAGE)
  constexpr std::uintptr_t kHugePage = 2 << 20;
  const auto start = reinterpret_cast<std::uintptr_t>(buffer.untyped_data());
  const std::uintptr_t first = (start + kHugePage - 1) / kHugePage * kHugePage;
  const std::uintptr_t end = (start + buffer.size_bytes()) / kHugePage * kHugePage;
  if (first < end) madvise(reinterpret_cast<void*>(first), end - first, MADV_HUGEPAGE);
#endif
}

Type type_of(const ffi::AnyBuffer& buffer) {
  switch (buffer.element_type()) {
    case ffi::F32: return Type::kFloat32;
    case ffi::F64: return Type::kFloat64;
    case ffi::S32: return Type::kInt32;
    case ffi::U32: return Type::kUint32;
    case ffi::PRED: return Type::kBool;
    default: return Type::kOther;
  }
}

// Adds `buffer` to the call, under the first word of `names`, which it removes.
void add(Call& call, std::string_view& names, const ffi::AnyBuffer& buffer, bool is_result) {
  const std::string_view name = names.substr(0, names.find(' '));
  if (name.empty()) refuse("an array", "has no name");
  names.remove_prefix(std::min(name.size() + 1, names.size()));
  const Shape shape(buffer.dimensions().begin(), buffer.dimensions().end());
  call.arrays.push_back({name, type_of(buffer), shape, buffer.untyped_data(), is_result});
  if (is_result) ask_for_huge_pages(buffer);
}

// `names` has a word for each operand and then for each result.
ffi::Error handle(ffi::ThreadPool pool, std::string_view kernel, std::string_view names,
                  ffi::RemainingArgs operands, ffi::RemainingRets results) {
  try {
    const Index threads = std::max<Index>(pool.num_threads(), 1);
    Call call{kernel, {}, threads, [&](Index count, const Work& work) {
                share(pool, threads, count, work);
              }};
    for (std::size_t i = 0; i < operands.size(); ++i) {
      add(call, names, operands.get<ffi::AnyBuffer>(i).value(), false);
    }
    for (std::size_t i = 0; i < results.size(); ++i) {
      add(call, names, *results.get<ffi::AnyBuffer>(i).value(), true);
    }
    run(call);
    return ffi::Error::Success();
  } catch (const std::bad_alloc&) {
    return ffi::Error(ffi::ErrorCode::kResourceExhausted, "no memory for a kernel's scratch space");
  } catch (const std::exception& error) {
    return ffi::Error::InvalidArgument(std::string(kernel) + ": " + error.what());
  }
}

}  // namespace
}  // namespace acssm

#pragma GCC visibility push(default)

XLA_FFI_DEFINE_HANDLER_SYMBOL(acssm_handler, acssm::handle,
                              xla::ffi::Ffi::Bind()
                                  .Ctx<xla::ffi::ThreadPool>()
                                  .Attr<std::string_view>("kernel")
                                  .Attr<std::string_view>("names")
                                  .RemainingArgs()
                                  .RemainingRets());

extern "C" int acssm_best_instruction_set() { return acssm::best_instruction_set(); }

extern "C" int acssm_instruction_set() { return acssm::chosen_instruction_set; }

extern "C" void acssm_limit_instruction_set(int limit) {
  acssm::chosen_instruction_set = std::clamp(limit, 0, acssm::best_instruction_set());
}

#pragma GCC visibility pop
