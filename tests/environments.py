"""Other environments to test in. It needs only the standard library, and runs from the root.

python -m tests.environments lowest FOLDER          our dependencies at their lower bounds
python -m tests.environments vllm FOLDER VERSION    the compiled build, beside vLLM's own classes

For `make test-vllm`, each version's wheel is unpacked into an environment of its own, without its
CUDA dependencies. `VLLM=0.35.0` picks one version. It needs Linux and `torch==2.13.0`. Point pip at
a CPU build, as with `PIP_FIND_LINKS`, or that takes several gigabytes more.
"""

import argparse
import re
import subprocess
import sysconfig
import tempfile
import tomllib
import venv
import zipfile
from pathlib import Path

TORCH = "torch==2.13.0"
"""Only imported. Have pip find a CPU build, since the usual one brings gigabytes of CUDA."""
VLLM_IMPORTS = """
    aiohttp cachetools cbor2 cloudpickle fastapi llguidance mistral_common openai
    oss-harmony partial-json-parser pillow prometheus_client psutil py-cpuinfo pybase64 pydantic
    pyzmq regex requests starlette tiktoken tqdm transformers
"""
VLLM_IMPORTS_WITHOUT_DEPENDENCIES = "apache-tvm-ffi xgrammar"
"""Those would include a GPU compiler."""


def lower_bounds(project):
    """Pin each requirement that has a lower bound, the optional ones too, to that bound."""
    extras = [line for lines in project["optional-dependencies"].values() for line in lines]
    bounds = (
        re.match(r"([\w-]+)[^>]*>=([\d.]+)", line) for line in project["dependencies"] + extras
    )
    return [f"{bound[1]}=={bound[2]}" for bound in bounds if bound]


def prepare_lowest(folder):
    project = tomllib.loads(Path("pyproject.toml").read_text())["project"]
    constraints = folder / "constraints.txt"
    constraints.write_text("\n".join(lower_bounds(project)))
    pip(folder, "install", "--constraint", constraints, "--editable", ".[dev]")


def prepare_vllm(folder, version):
    """vLLM is unpacked and not installed, so that pip never resolves what it requires."""
    unpacked = folder / "vllm"
    if not unpacked.exists():
        with tempfile.TemporaryDirectory(dir=folder) as scratch:
            wanted = f"vllm=={version}"
            pip(folder, "download", "--no-deps", "--only-binary=:all:", "--dest", scratch, wanted)
            with zipfile.ZipFile(next(Path(scratch).glob("*.whl"))) as wheel:
                sources = [name for name in wheel.namelist() if not name.endswith(".so")]
                wheel.extractall(Path(scratch, "vllm"), sources)
            Path(scratch, "vllm").rename(unpacked)
    metadata = next(unpacked.glob("vllm-*.dist-info/METADATA")).read_text()
    # In the versions that vLLM asks for, and in one call with ours, so that a conflict is an error.
    pip(folder, "install", ".", "pytest", TORCH, *as_required(VLLM_IMPORTS, metadata))
    pip(folder, "install", "--no-deps", *as_required(VLLM_IMPORTS_WITHOUT_DEPENDENCIES, metadata))
    packages = sysconfig.get_path("purelib", "venv", {"base": folder})
    Path(packages, "vllm.pth").write_text(f"{unpacked.resolve()}\n")


def as_required(names, metadata):
    lines = re.findall(r"^Requires-Dist: ([\w-]+)(?:\[\w+\])?([^;\n]*)(?!.*extra)", metadata, re.M)
    versions = dict(lines)
    return [name + versions[name] for name in names.split()]


def pip(folder, *arguments):
    subprocess.run([folder / "bin/python", "-m", "pip", "--quiet", *arguments], check=True)


if __name__ == "__main__":
    preparations = {"lowest": prepare_lowest, "vllm": prepare_vllm}
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("kind", choices=preparations)
    parser.add_argument("folder", type=Path)
    parser.add_argument("version", nargs="*")
    options = parser.parse_args()
    if not (options.folder / "bin/pip").exists():
        venv.create(options.folder, with_pip=True, symlinks=True)
    preparations[options.kind](options.folder, *options.version)
