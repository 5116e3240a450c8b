"""Regenerate ydproto/generated from the .proto files; with --check, fail if it is stale."""

import subprocess
import sys
import tempfile
from pathlib import Path

HERE = Path(__file__).parent
TARGET = HERE / "ydproto" / "generated"


def generate(scratch: Path) -> dict[str, bytes]:
    # protoc derives Python imports from the path by which a file is imported.
    protoc = [sys.executable, "-m", "grpc_tools.protoc", f"-Iydproto/generated={HERE / 'ydproto'}"]
    for plugin in ("mypy", "mypy_grpc"):
        program = Path(sys.executable).with_name(f"protoc-gen-{plugin}")
        protoc.append(f"--plugin=protoc-gen-{plugin}={program}")
    for source in sorted((HERE / "ydproto").glob("*.proto")):
        outputs = [f"--python_out={scratch}", f"--mypy_out=quiet:{scratch}"]
        if "\nservice " in source.read_text():
            outputs += [f"--grpc_python_out={scratch}", f"--mypy_grpc_out=quiet:{scratch}"]
        subprocess.run([*protoc, *outputs, f"ydproto/generated/{source.name}"], check=True)
    return read(scratch / "ydproto" / "generated")


def read(folder: Path) -> dict[str, bytes]:
    return {path.name: path.read_bytes() for path in folder.glob("*_pb2*")}


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        fresh = generate(Path(scratch))
    kept = read(TARGET)
    stale = sorted(name for name in fresh | kept if fresh.get(name) != kept.get(name))
    if stale and "--check" in sys.argv:
        sys.exit(f"Generated code is stale: {', '.join(stale)}. Run: make proto")
    for name in stale:
        if name in fresh:
            (TARGET / name).write_bytes(fresh[name])
        else:
            (TARGET / name).unlink()


if __name__ == "__main__":
    main()
