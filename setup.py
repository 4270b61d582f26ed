"""Packages come from two source roots, which setup.cfg alone cannot express."""

from setuptools import find_packages, setup

setup(
    packages=[
        *find_packages(include=["acssm_jax*", "experiments*"]),
        *find_packages("datasets"),
    ],
    package_dir={"acssm_datasets": "datasets/acssm_datasets"},
)
