"""Where Hydra finds configuration files, and how it reads a user's own."""

import codecs
import io
import re
from pathlib import Path
from typing import ClassVar

import yaml
from hydra.core.config_search_path import ConfigSearchPath
from hydra.core.object_type import ObjectType
from hydra.core.plugins import Plugins
from hydra.plugins.config_source import ConfigResult, ConfigSource
from hydra.plugins.search_path_plugin import SearchPathPlugin
from omegaconf import DictConfig, OmegaConf

from neuralflow.errors import InputError

PRIMARY = "neuralflow"
_PACKAGE = Path(__file__).resolve().parents[1]
#: A wheel holds the configs inside the package, and a checkout beside it.
PACKAGED = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent / "configs"

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_text(path: Path) -> str:
    """UTF-8, or the encoding that a byte-order mark names. A code page is never guessed."""
    data = path.read_bytes()
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), "utf-8-sig")
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data[: error.start].count(b"\n") + 1
        raise InputError(
            f"{path} is not UTF-8: line {line} seems to be in a legacy code page. Save the file "
            "as UTF-8."
        ) from None
    if "\0" in text:
        raise InputError(f"{path} seems to be UTF-16 without a byte-order mark. Save it as UTF-8.")
    return "\n".join(text.splitlines()) + "\n"


def find(folder: Path, name: str) -> Path | None:
    stem = re.sub(r"\.ya?ml$", "", name, flags=re.IGNORECASE)
    paths = (folder / (stem + end) for end in (".yaml", ".yml"))
    either = [next(filter(Path.is_file, (p, p.with_suffix(p.suffix.upper()))), None) for p in paths]
    found = list(filter(None, either))
    if len(found) > 1:
        raise InputError(f"Both {found[0]} and {found[1]} exist. Remove one of them.")
    return found[0] if found else None


class UserFiles(ConfigSource):
    """A user's folder. A file without a `defaults` list builds on the default experiment."""

    @staticmethod
    def scheme() -> str:
        return "user"

    def load_config(self, config_path: str) -> ConfigResult:
        path = find(Path(self.path), config_path)
        assert path is not None
        text = read_text(path)
        try:
            config = OmegaConf.load(io.StringIO(text))
        except (yaml.YAMLError, OSError) as error:
            raise InputError(f"{path} is not valid YAML: {error}") from None
        if not isinstance(config, DictConfig) or not config:
            raise InputError(f"{path} must hold lines of the form `key: value`.")
        header, group = self._get_header_dict(text), config_path.rpartition("/")[0]
        if group in ("experiment", "sweep"):
            header["package"] = header["package"] or "_global_"
        if "defaults" not in config and group == "experiment":
            config.defaults = ["lotka_volterra", "_self_"]
            if path.stem == "lotka_volterra":
                raise InputError(f"{path} replaces the default experiment. Give it another name.")
        if (
            "defaults" not in config
            and self.provider == f"user:{config_path.removesuffix('.yaml')}"
        ):
            # A run's own config.yaml names its subject, and a short file may name an experiment.
            chosen = config.pop("experiment", None)
            config.defaults = [PRIMARY, "_self_"]
            if "subject" in config:
                config.defaults = [PRIMARY, {"schema": config.subject}, "_self_"]
                config.defaults.append({"override experiment": None})
                config.setdefault("name", path.stem)
            elif chosen:
                config.defaults.append({"override experiment": chosen})
        return ConfigResult(self.provider, f"user://{self.path}", config, header)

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
            elif path.suffix in (".yaml", ".yml") and results_filter != ObjectType.GROUP:
                names.add(path.stem)
        return sorted(names)


class UserFolders(SearchPathPlugin):
    """Puts the user's folders first, so that a file named like a packaged one is not ignored."""

    folders: ClassVar[list[Path]] = []
    primary: ClassVar[str] = PRIMARY

    def manipulate_search_path(self, search_path: ConfigSearchPath) -> None:
        for folder in self.folders:
            # The provider's name carries the primary config's to the workers of a sweep.
            search_path.prepend(f"user:{self.primary}", f"user://{folder}")


def use_folders(folders: list[str], name: str | None) -> str:
    """Make Hydra search the user's folders, and return the name of the primary config."""
    paths = [Path(folder).expanduser().resolve() for folder in folders]
    for path in paths:
        if not path.is_dir():
            raise InputError(f"The config folder {path} does not exist. Check --config-dir.")
    if name is None:
        name = "config" if any(find(path, "config") for path in paths) else PRIMARY
    elif name != PRIMARY:
        file = next(filter(None, (find(path, name) for path in [*paths, Path.cwd()])), None)
        if file is None:
            raise InputError(f"There is no config file {name}. Check --config-name.")
        paths, name = [*paths, file.parent], file.stem
    UserFolders.folders, UserFolders.primary = list(dict.fromkeys(paths)), name
    Plugins.instance().register(UserFiles)
    Plugins.instance().register(UserFolders)
    return name
