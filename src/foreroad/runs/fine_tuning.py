"""Starting a run from the weights of another, its parent, and freezing parts of them."""

from collections.abc import Iterable, Sequence
from fnmatch import fnmatchcase
from itertools import accumulate
from typing import Any, NamedTuple

from pytorch_lightning import Callback, LightningModule, Trainer
from torch import Tensor

from foreroad.console import say, warn
from foreroad.errors import InputError, naming, unknown
from foreroad.networks.targets import followed_names
from foreroad.runs.config.experiment import Experiment
from foreroad.runs.config.loading import merge
from foreroad.runs.config.schema import TARGET, defaults_of, differences
from foreroad.runs.modules.method import Method
from foreroad.runs.storage.checkpoints import checkpoint_of, read_checkpoint
from foreroad.runs.storage.folder import RunFolder
from foreroad.runs.storage.mirror import fetched
from foreroad.runs.storage.pretrained import SUFFIX, read_weights, write_weights
from foreroad.yaml_files import flatten

Weights = dict[str, Tensor]
# Settings of an architecture that change what weights mean, though every shape stays the same.
MEANINGS = (".heads", ".activation", "view.step", "learning.penalty", "survival.penalty", "spaces.discrete")
NAMED = 4  # misfits that an error lists


class Parent(NamedTuple):
    """What a new run takes from `init_from`.

    Args:
        weights: Its module's state dict.
        model: The config section that built its module.
        record: What the new run's folder and MLflow say about it.
    """

    weights: Weights
    model: dict[str, Any]
    record: dict[str, Any]


def read_parent(source: str) -> Parent:
    """Read `pretrained`, a run or a checkpoint. A class that it names is not imported, so it need not be trusted."""
    with fetched(source) as local:
        path = checkpoint_of(local)
        checkpoint, run = read_checkpoint(path), RunFolder.holding(path)
        record = {"source": source, "checkpoint": path.name, "step": checkpoint.get("global_step")}
        record["mlflow_run_id"] = run and run.read().get("mlflow_run_id")
    weights, model = checkpoint.get("state_dict"), checkpoint["foreroad"].get("model")
    if not isinstance(weights, dict) or not isinstance(model, dict):
        raise InputError(f"{source}: lacks its weights or the description of its model")
    return Parent(weights, model, {key: value for key, value in record.items() if value is not None})


class Inheritance(Callback):
    """Applies an experiment's `init_from`, `reinit` and `freeze` to its untrained module.

    The inherited weights are copied into the run's folder. Other ranks read them there, as does a run that is resumed
    before its first checkpoint, so only the first start needs the parent.

    Args:
        experiment: The checked experiment.
        module: Its module, which is changed at once.
        folder: The run's folder, which need not exist yet.
    """

    def __init__(self, experiment: Experiment, module: Method, folder: RunFolder) -> None:
        self.folder, self.copy = folder, folder.last.with_name(f"initial{SUFFIX}")
        self.inherited: Weights = {}
        self.record: dict[str, Any] = {}
        self.model = module.description()
        _check_keys(experiment)
        _freeze(module, _listed(experiment.freeze))
        if experiment.init_from is None or folder.last.exists():
            return
        with naming("init_from"):
            if self.copy.exists():
                self.inherited = read_weights(self.copy)["state_dict"]
            else:
                parent = read_parent(experiment.init_from)
                with naming(experiment.init_from):
                    self.inherited, self.record = _inherited(module, parent, _listed(experiment.reinit)), parent.record
        module.load_state_dict(self.inherited, strict=False)

    def record_parent(self) -> None:
        """Write the inherited weights and their origin into the run's folder, unless an earlier start has."""
        if self.record:
            weights = {name: one.clone() for name, one in self.inherited.items()}  # safetensors refuses tied ones
            self.folder.update(parent=self.record)
            self.copy.parent.mkdir(exist_ok=True)
            write_weights({"state_dict": weights, "foreroad": {"model": self.model}, "global_step": 0}, self.copy)
            say(f"starting from the weights of {self.record['source']}")

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        # The module's `setup` has stored the new data's statistics by now, and the weights were learned with the old.
        pl_module.load_state_dict(self.inherited, strict=False)
        self.inherited = {}

    def on_before_backward(self, trainer: Trainer, pl_module: LightningModule, loss: Tensor) -> None:
        if not loss.requires_grad:
            raise InputError(f"freeze: covers all the weights that the method trains at step {trainer.global_step}")


def _check_keys(experiment: Experiment) -> None:
    if experiment.init_from is not None and experiment.forecaster is not None:
        raise InputError("init_from and forecaster both give the first weights; set one of them to null")
    if experiment.init_from is not None and not experiment.init_from.strip():
        raise InputError("init_from must not be blank")
    if experiment.reinit and experiment.init_from is None:
        raise InputError("reinit needs init_from: without it, every part starts afresh")
    if experiment.freeze and not (experiment.init_from or experiment.forecaster or experiment.pretrain):
        raise InputError("freeze needs init_from: without it, the frozen weights would stay random")


def _listed(parts: str | Sequence[str] | None) -> list[str]:
    return [parts] if isinstance(parts, str) else list(parts or ())


def _paths(name: str) -> list[str]:
    """A tensor's name, after those of the modules that hold it."""
    return list(accumulate(name.split("."), "{}.{}".format))


def _within(names: Iterable[str], parts: Iterable[str]) -> set[str]:
    return {name for name in names if any(fnmatchcase(path, part) for path in _paths(name) for part in parts)}


def _chosen(names: Iterable[str], parts: Sequence[str], key: str) -> set[str]:
    """The names that lie in `parts`, each of which must hold some."""
    names = list(names)
    for part in parts:
        if not _within(names, [part]):
            nearby = {path for name in names for path in _paths(name)[: part.count(".") + 2]}
            raise InputError(f"{key}: {unknown('part', part, nearby)}")
    return _within(names, parts)


def _freeze(module: Method, parts: Sequence[str]) -> None:
    parameters = dict(module.named_parameters(remove_duplicate=False))
    for name in _chosen(parameters, parts, "freeze"):
        parameters[name].requires_grad_(False)
    if parts and not any(one.requires_grad for one in parameters.values()):
        raise InputError("freeze: leaves no weights to train")


def _inherited(module: Method, parent: Parent, reinit: Sequence[str]) -> Weights:
    """The parent's value for each of the module's tensors that does not start afresh."""
    ours, theirs, followed = module.state_dict(), parent.weights, followed_names(module)
    fresh = _chosen(ours | theirs, reinit, "reinit")
    for name, parameter in module.named_parameters():
        if name in fresh and name not in followed and not parameter.requires_grad:
            raise InputError(f"reinit: {name} is frozen, so it would stay random")
    fresh |= _within(ours | theirs, module.not_inherited)
    wanted = [name for name in ours if name not in fresh and name not in followed]
    misfits = {name: "is missing there" for name in wanted if name not in theirs}
    misfits |= {
        name: f"is {list(theirs[name].shape)} there and {list(ours[name].shape)} here"
        for name in wanted
        if name in theirs and theirs[name].shape != ours[name].shape
    }
    misfits |= {name: "has no place here" for name in theirs if name not in fresh and name not in ours}
    _check_fit(module, parent, misfits)
    inherited = {name: theirs[name] for name in wanted}
    if not inherited.keys() & dict(module.named_parameters()):
        raise InputError("reinit: leaves no weights to inherit")
    # A target network goes with the network that it follows, and copies that one if the parent had no target.
    for name, online in followed.items():
        if online in inherited:
            inherited[name] = theirs[name] if name in theirs and name not in fresh else theirs[online]
    return inherited


def _check_fit(module: Method, parent: Parent, misfits: dict[str, str]) -> None:
    ours = module.description()
    remedies = []
    if parent.model.get(TARGET) != ours[TARGET]:
        kind = str(parent.model.get(TARGET)).rpartition(".")[2]
        builds = "; to build on its forecaster, use forecaster=" * (type(module).build_on is not Method.build_on)
        remedies.append(f"It is a {kind}, and this is a {type(module).__name__}{builds}")
    is_related = not remedies or bool(parent.weights.keys() & module.state_dict().keys())  # or else no key would help
    # A setting that is newer than a parent of the same kind had its default then.
    theirs = parent.model if remedies else merge(defaults_of(type(module)), parent.model)
    stated = flatten(theirs)
    unlike = {
        key: ("null" if there is None else there, here)
        for key, (there, here) in differences(theirs, ours).items()
        if _within([key], module.architecture) and key in stated and is_related
    }
    unlike |= {key: ("null", "given") for key in module.architecture if theirs.get(key, "") is None and ours.get(key)}
    causes = [f"{name} {cause}" for name, cause in misfits.items()]
    causes[NAMED:] = [f"{len(causes) - NAMED} more tensors"] * (len(causes) > NAMED)
    said = {key: f"model.{key} is {there} there and {here} here" for key, (there, here) in unlike.items()}
    causes += [text for key, text in said.items() if key.endswith(MEANINGS)]
    if not causes:
        if said:
            warn(f"init_from: the weights fit, but {', '.join(said.values())}")
        return
    remedies += ["To start a part afresh, name it in reinit=[PART,...]"] * bool(misfits and is_related)
    if unlike:
        keys = " ".join(f"model.{key}={str(there).replace(' ', '')}" for key, (there, _) in unlike.items())
        remedies.append(f"To take its architecture, add {keys}")
    raise InputError(f"does not fit: {', '.join(causes)}. {'. '.join(remedies)}")
