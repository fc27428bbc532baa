"""What makes two experiments the same one, in terms that hold from release to release.

A folder's manifest lists these digests. They only decide whether a command continues the folder or
needs --force. Whether a stored run may be reused is decided by the stricter `Case.key`.
"""

from collections.abc import Mapping
from typing import Any

from whittle_common.model.scenario import Scenario
from whittle_common.model.world import Inputs
from whittle_edge.experiments.fingerprints import digest

# Format 1 took these as they stood in this release. None of them may ever change.
_RELEASE = "0.1.0"
_SETTINGS = frozenset(
    """users servers slots seed policy learner alpha penalty discount max_share tasks devices
    channel sites map duration subtask_size slot_seconds date_order decimal encoding
    arrival_probability max_duration max_subtasks task_shape cpu_ghz server_ghz cycles_per_bit
    subtask_bits capacitance power_dbm distance_m bandwidth_hz noise_dbm_hz path_gain_db
    reference_distance_m path_loss_exponent savings coherence noise_variance prior
    chain_steps""".split()  # noqa: SIM905
)
_RECORDS = {
    "tasks": ("names", "user", "arrival", "deadline", "subtasks", "saving_mj"),
    "devices": ("count", "names", "columns"),
    "logs": ("user", "quantity", "values"),
    "sites": ("names", "latitude", "longitude", "servers"),
}
_LATER_COLUMNS = ("weight", "server_ghz")
"""They count only where a file has them."""


def case_identity(kind: str, settings: Mapping[str, Any], inputs: str, code: str) -> str:
    return digest([kind, _chosen(settings), inputs, code, _RELEASE])


def reproduction_identity(scenario: Scenario, seeds: int) -> str:
    return digest(["reproduce", _chosen(vars(scenario)), seeds, _RELEASE])


def inputs_identity(inputs: Inputs) -> str:
    def essence(record: Any, fields: tuple[str, ...]) -> Any:
        if isinstance(record, list):
            return [essence(each, fields) for each in record]
        if record is None:
            return None
        later = [field for field in _LATER_COLUMNS if getattr(record, field, None) is not None]
        return {field: getattr(record, field) for field in (*fields, *later)}

    essences = {name: essence(getattr(inputs, name), _RECORDS[name]) for name in _RECORDS}
    return digest(essences | ({"movement": inputs.movement} if inputs.movement else {}))


def _chosen(settings: Mapping[str, Any]) -> dict[str, Any]:
    """A setting that came later counts only where it is not at its default."""
    return {
        name: value
        for name, value in settings.items()
        if name in _SETTINGS or value != getattr(Scenario, name)
    }
