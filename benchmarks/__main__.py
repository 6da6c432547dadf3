"""List the benchmarks and their commands: python -m benchmarks"""

from pathlib import Path

print(Path(__file__).with_name("README.md").read_text(encoding="utf-8"))
