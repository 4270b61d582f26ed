"""Where a figure came from: the code, the libraries and the hardware."""

import platform
import subprocess
from importlib import metadata
from pathlib import Path
from typing import Any

import jax

import acssm_jax
from acssm_jax.training.runtime import cores


def _commit() -> str | None:
    root = Path(__file__).resolve().parents[1]
    if not (root / ".git").exists():
        return None
    try:
        command = ["git", "describe", "--always", "--dirty", "--exclude=*"]
        return subprocess.check_output(
            command, cwd=root, text=True, stderr=subprocess.DEVNULL
        ).strip()
    except (OSError, subprocess.CalledProcessError):
        return None


def _processor() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    return names[0] if names else platform.processor() or platform.machine()


def provenance() -> dict[str, Any]:
    """The version, the commit if this is a checkout, and what the run is on."""
    return {
        "version": acssm_jax.__version__,
        "commit": _commit(),
        "libraries": {name: metadata.version(name) for name in ("jax", "jaxlib", "flax", "optax")},
        "hardware": {
            "processor": _processor(),
            "cores": cores(),
            "device": jax.devices()[0].device_kind,
            "devices": jax.device_count(),
            "processes": jax.process_count(),
        },
    }
