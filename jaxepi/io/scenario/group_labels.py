"""The labels of the groups or of their axes, which may stand in files."""

from jaxepi.errors import InputError, located
from jaxepi.io.files import Files
from jaxepi.io.tables.by_labels import read_labels

from .document import checked
from .keys.model import LabelFile, Labels, Model


def with_labels(model: Model | None, files: Files) -> Model | None:
    """`[model]`, with a list in place of each file of labels."""
    if model is None:
        return None

    def listed(given: Labels, *place: str) -> Labels:
        if not isinstance(given, dict):
            return given
        spec = checked(LabelFile, given, ("model", *place))
        with located(".".join(("model", *place))), located(spec.file):
            return list(read_labels(files.read(spec.file), spec.layout(), spec.column))

    if model.axes is None:
        is_file = isinstance(model.groups, dict)
        return (
            model.model_copy(update={"groups": listed(model.groups or [], "groups")})
            if is_file
            else model
        )
    if model.groups is not None or not model.axes:
        raise InputError("model.axes makes the groups. Give at least one axis, and remove groups.")
    axes = {name: listed(given, "axes", name) for name, given in model.axes.items()}
    return model.model_copy(update={"axes": axes})
