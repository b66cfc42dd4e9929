"""Where Hydra finds config files, and how it reads a user's own.

Hydra composes a config from a *primary* file and the *choices* of groups, such as
experiment/kdv.yaml, that the file's `defaults` list names. Users need not know that: two plugins
put their folders on Hydra's search path, and give each of their files the list that it lacks.
"""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any, ClassVar

from hydra.core.config_search_path import ConfigSearchPath
from hydra.core.object_type import ObjectType
from hydra.core.plugins import Plugins
from hydra.plugins.config_source import ConfigResult, ConfigSource
from hydra.plugins.search_path_plugin import SearchPathPlugin
from omegaconf import OmegaConf

from neuralflow.errors import InputError
from neuralflow.experiments import yaml_files
from neuralflow.experiments.edits import Edit, edit_of, file_edits, for_hydra
from neuralflow.experiments.keys import flat, normalized_file
from neuralflow.experiments.yaml_writing import escaped
from neuralflow.flowmap.cloud_files import is_file_name

#: The packaged primary config, and its groups.
PRIMARY = "neuralflow"
GROUPS = ("experiment", "sweep")
DEFAULT_EXPERIMENT = "lotka_volterra"

_PACKAGE = Path(__file__).resolve().parents[1]
#: A wheel holds the packaged configs inside the package, and a checkout beside it.
PACKAGED = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent / "configs"
_SUFFIXES = (".yaml", ".yml")


def find(folder: Path, name: str) -> Path | None:
    """Return the YAML file of this name, with either suffix in lower or upper case."""
    stem = re.sub(r"\.ya?ml$", "", name, flags=re.IGNORECASE)
    found = []
    for suffix in _SUFFIXES:
        path = folder / (stem + suffix)
        spellings = (path, path.with_suffix(path.suffix.upper()))
        # Some file systems ignore the letter case, so that both spellings are the same file.
        found += [file for file in spellings if file.is_file()][:1]
    if len(found) > 1:
        raise InputError(f"Both {found[0]} and {found[1]} exist. Remove one of them.")
    return found[0] if found else None


def choices(group: str) -> list[str]:
    """Return the names of a group's files, both the user's own and the packaged ones."""
    names = set()
    for folder in (*UserFolders.folders, PACKAGED):
        names |= {
            file.stem for file in folder.glob(f"{group}/*") if file.suffix.lower() in _SUFFIXES
        }
    return sorted(names)


def matching_choice(group: str, name: str) -> str | None:
    """Return a choice as its file spells it, whatever the letter case and the dashes of `name`."""

    def folded(text: str) -> str:
        return text.lower().replace("-", "_")

    known = choices(group)
    name = re.sub(r"\.ya?ml$", "", name)
    if name in known:
        return name
    return next((choice for choice in known if folded(choice) == folded(name)), None)


def packaged_experiment(name: str) -> dict[str, Any]:
    """Return the keys that a packaged experiment sets, with those of the one that it builds on.

    Any other name gets the default experiment's, on which a user's own is taken to build.
    """
    folder = PACKAGED / "experiment"
    path = find(folder, name) or folder / f"{DEFAULT_EXPERIMENT}.yaml"
    data = yaml_files.read(path) | {"name": path.stem}
    base = data["defaults"][0]  # another experiment's name, or the choice of a schema
    return packaged_experiment(base) | data if isinstance(base, str) else data


def use_folders(folders: list[str], name: str | None) -> str:
    """Make Hydra search the user's folders, and return the name of the primary config.

    `name` is the config file that the user has asked for, if any. Its folder is searched too.
    """
    paths = [Path(folder).expanduser().resolve() for folder in folders]
    for path in paths:
        if not path.is_dir():
            raise InputError(f"The config folder {path} does not exist. Check --config-dir.")
    if name is None:
        name = "config" if any(find(path, "config") for path in paths) else PRIMARY
    elif name != PRIMARY:
        file = _find_primary([*paths, Path.cwd()], name)
        paths.append(file.parent)
        name = file.stem
    UserFolders.folders = list(dict.fromkeys(paths))
    UserFolders.primary = name
    UserFolders.given_keys = set()
    Plugins.instance().register(UserFiles)
    Plugins.instance().register(UserFolders)
    return name


def _find_primary(folders: list[Path], name: str) -> Path:
    for folder in folders:
        file = find(folder, name)
        if file:
            return file
    raise InputError(f"There is no config file {name}. Check --config-name.")


class UserFolders(SearchPathPlugin):
    """Puts the user's folders first, so that a file named like a packaged one is not ignored.

    Hydra makes the instances of a plugin itself, so the class holds what `use_folders` sets.
    """

    folders: ClassVar[list[Path]] = []
    primary: ClassVar[str] = PRIMARY
    #: The dotted keys that the user's files have set.
    given_keys: ClassVar[set[str]] = set()
    #: Each file's entries for the named keys. Hydra reads the files in the reverse of their order.
    edits: ClassVar[dict[Path, list[Edit]]] = {}

    def manipulate_search_path(self, search_path: ConfigSearchPath) -> None:
        for folder in self.folders:
            # The provider's name carries the primary config's to the workers of a sweep.
            search_path.prepend(f"user:{self.primary}", f"user://{folder}")


class UserFiles(ConfigSource):
    """Reads a user's folder. A file without a `defaults` list builds on the default experiment."""

    @staticmethod
    def scheme() -> str:
        return "user"

    def load_config(self, config_path: str) -> ConfigResult:
        path = find(Path(self.path), config_path)
        assert path is not None  # Hydra has asked `is_config`
        text = yaml_files.read_text(path)
        data = yaml_files.parse(text, path)
        header = self._get_header_dict(text)
        group = config_path.rpartition("/")[0]
        is_primary = self.provider == f"user:{config_path.removesuffix('.yaml')}"
        if group in GROUPS and not header["package"]:
            header["package"] = "_global_"  # its keys stand at the top, and not below the group
        if is_primary or header["package"] == "_global_":
            data = normalized_file(_without_edits(data, path))
            _use_stand_ins_in_sweep(data)
            UserFolders.given_keys |= set(flat(data))

        if "defaults" in data:
            if not isinstance(data["defaults"], list):
                raise InputError(f"The `defaults` list of {path} is no list. Leave it out.")
            if is_primary:
                data["defaults"] = _with_self(data["defaults"])
        elif group == "experiment":
            data = _as_experiment(data, path)
        elif is_primary:
            data = _as_primary(data, path)
        return ConfigResult(self.provider, f"user://{self.path}", OmegaConf.create(data), header)

    def available(self) -> bool:
        return self.is_group("")

    def is_group(self, config_path: str) -> bool:
        return Path(self.path, config_path).is_dir()

    def is_config(self, config_path: str) -> bool:
        return find(Path(self.path), config_path) is not None

    def list(self, config_path: str, results_filter: ObjectType | None) -> list[str]:
        names: set[str] = set()
        for path in Path(self.path, config_path).iterdir():
            if path.is_dir() and results_filter != ObjectType.CONFIG:
                names.add(path.name)
            elif path.suffix in _SUFFIXES and results_filter != ObjectType.GROUP:
                names.add(path.stem)
        return sorted(names)


def _with_self(defaults: list[Any]) -> list[Any]:
    """Add `_self_` to a primary file's list, or Hydra would warn. Overrides must stay last."""
    if "_self_" in defaults:
        return defaults
    overrides = [entry for entry in defaults if _is_override(entry)]
    others = [entry for entry in defaults if entry not in overrides]
    return [*others, "_self_", *overrides]


def _is_override(entry: Any) -> bool:
    return str(entry).startswith("{'override ")


def _as_experiment(data: dict[str, Any], path: Path) -> dict[str, Any]:
    if path.stem == DEFAULT_EXPERIMENT:
        raise InputError(f"{path} replaces the default experiment. Give it another name.")
    return data | {"defaults": [DEFAULT_EXPERIMENT, "_self_"]}


def _as_primary(data: dict[str, Any], path: Path) -> dict[str, Any]:
    """Give a primary file its `defaults` list.

    A run's own config.yaml names its subject, and builds on that schema alone. A short file may
    name an experiment or a sweep to build on.
    """
    named = {group: data.pop(group, None) for group in GROUPS}
    if "subject" in data:
        schema = {"schema": str(data["subject"]).lower()}
        defaults = [PRIMARY, schema, "_self_", {"override experiment": None}]
        return {"name": path.stem} | data | {"defaults": defaults}
    chosen = {
        group: matching_choice(group, str(name)) or str(name)
        for group, name in named.items()
        if name
    }
    overrides = [{f"override {group}": name} for group, name in chosen.items()]
    return data | {"defaults": [PRIMARY, "_self_", *overrides]}


def _without_edits(data: dict[str, Any], path: Path) -> dict[str, Any]:
    """Note the file's entries for the named keys in `UserFolders`, and return the others."""
    defaults = data.get("defaults")
    names_itself = isinstance(defaults, list) and "_self_" in defaults
    later = data["defaults"][data["defaults"].index("_self_") + 1 :] if names_itself else []
    if not all(map(_is_override, later)):
        return data  # other files come after this one, so Hydra must keep the order
    edits = [_with_file_beside(edit, path.parent) for edit in file_edits(data)]
    UserFolders.edits[path] = edits
    UserFolders.given_keys |= {edit.dotted_key for edit in edits}
    others = {key: value for key, value in data.items() if edit_of(str(key)) is None}
    # ??? changes no value, but makes Hydra refuse a key that the subject lacks.
    return others | {edit.key: "???" for edit in edits}


def _with_file_beside(edit: Edit, folder: Path) -> Edit:
    """Look for a cloud's file beside the config that names it, before the working folder."""
    is_text = edit.dotted_key == "domain" and isinstance(edit.value, str)
    if is_text and is_file_name(edit.value) and (folder / edit.value).is_file():
        return replace(edit, value=escaped({"path": str(folder / edit.value)})["path"])
    return edit


def _use_stand_ins_in_sweep(data: dict[str, Any]) -> None:
    sweeper = data["hydra"].get("sweeper") if isinstance(data.get("hydra"), dict) else None
    if isinstance(sweeper, dict) and isinstance(sweeper.get("params"), dict):
        sweeper["params"] = {for_hydra(str(key)): each for key, each in sweeper["params"].items()}
