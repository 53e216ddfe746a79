"""The public function `update`, which assimilates new observations into a previous run."""

from pathlib import Path
from tempfile import TemporaryDirectory

from habitats.errors import InputError, format_option
from kelpcast.api.calls import ApiCall, DataSource, FilePath, ScenarioArgument, to_absolute_path
from kelpcast.assimilation.previous_run import open_previous_run
from kelpcast.assimilation.workflow import ForecastUpdate
from kelpcast.execution.output_directory import MANIFEST_FILE, open_output
from kelpcast.forecast.workflow import RESULTS_FILE
from kelpcast.options import document_arguments
from kelpcast.planning.outcome import Outcome
from kelpcast.scenario import loader
from kelpcast.scenario.stored_paths import compute_file_checksum


@document_arguments(
    "Its `tables` are `changes` and `verification`, and its `figure` is the waterfall.",
    earlier="The directory of last year's `run` or `update`. It is never changed.",
)
def update(
    earlier: FilePath,
    scenario: ScenarioArgument = None,
    *,
    surveys: DataSource | None = None,
    out: FilePath | None = None,
    replicates: int | None = None,
    seed: int | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    resume: bool = False,
    overwrite: bool = False,
    progress: bool = False,
) -> Outcome:
    """Test last year's forecast on a scenario's new data, take them in, and say what changed."""
    call, previous_directory = ApiCall(locals()), Path(str(to_absolute_path("earlier", earlier)))
    if out is not None and Path(out).resolve().is_relative_to(previous_directory.resolve()):
        raise InputError(f"An update never changes {earlier}. Choose another {format_option('out')}.")
    raw_scenario = call.read_scenario(scenario)
    current_scenario = loader.validate_raw_scenario(raw_scenario)
    ensemble_overrides = {
        name: getattr(current_scenario.ensemble, name)
        for name, value in (("replicates", replicates), ("seed", seed))
        if value is not None
    }
    resolved_scenario = loader.RawScenario(
        loader.dump_resolved_scenario(current_scenario), raw_scenario.base_directory, raw_scenario.name
    )
    with TemporaryDirectory(prefix="kelpcast-") as scratch_directory:
        previous_run = open_previous_run(Path(earlier), current_scenario, Path(scratch_directory))
        inputs = {"scenario": resolved_scenario.config, "sha256": loader.compute_input_checksums(current_scenario)}
        inputs["earlier"] = {
            name: compute_file_checksum(previous_directory / name) for name in (MANIFEST_FILE, RESULTS_FILE)
        }
        inputs["ensemble"] = (
            previous_run.config["ensemble"] | ensemble_overrides
        )  # as inherited, whatever the scenario sets
        with open_output(call.destination, inputs) as output:
            forecast_update = ForecastUpdate(previous_run, resolved_scenario, ensemble_overrides, output)
            with call.open_executor(forecast_update.messages) as executor:
                return forecast_update.run(executor)
