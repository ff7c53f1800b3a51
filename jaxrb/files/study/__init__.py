"""Running a scenario into a folder: chunk by chunk, resumably, and in bounded memory."""

from jaxrb.files.study.result import Study
from jaxrb.files.study.running import run_scenario

__all__ = ["Study", "run_scenario"]
