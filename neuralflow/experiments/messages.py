"""Turns Hydra's and OmegaConf's errors into short messages that name the key and a remedy.

Most of those errors tell their cause only in their text, so that is what is searched here.
"""

import re
from collections.abc import Mapping

from hydra.errors import MissingConfigException, OverrideParseException
from omegaconf import OmegaConf
from omegaconf.errors import GrammarParseError, MissingMandatoryValue

from neuralflow.errors import NeuralFlowError
from neuralflow.experiments.keys import flat
from neuralflow.experiments.typed_input import unresolved
from neuralflow.spelling import did_you_mean

_MAX_ECHOED_CHARACTERS = 200
#: OmegaConf's names of types, and ours.
_TYPE_NAMES = {"Integer": "a whole number", "bool": "true or false", "Float": "a number"}

_FULL_KEY = re.compile(r"full_key: (\S+)")
_MENTIONED_KEY = re.compile(r"override '?[+~]*([\w./]+)|Key '(.*?)'|'([\w./]+)'")
_UNKNOWN_KEY = re.compile(r"Key '.*?' (is )?not in|Could not override|No match in the def")
_REFUSED_VALUE = re.compile(
    r"Value '(.{0,80}?)' (?:of type|is not)|Cannot convert '\w+' to \w+: '(.*?)'"
)


def explain(error: BaseException, schemas: Mapping[str, type]) -> str:
    """Return the message for an error of the command. `schemas` has each subject's config class."""
    chain = _chain_of_causes(error)
    for cause in chain:
        if isinstance(cause, NeuralFlowError):  # Hydra has wrapped one of our own
            return str(cause)
    if isinstance(error, OverrideParseException):
        return (
            f"{error.override[:_MAX_ECHOED_CHARACTERS]} cannot be read. Write key=value, close "
            "each bracket, and put text with odd signs in two kinds of quotes, as in "
            "\"name='a=b'\"."
        )
    if isinstance(error, MissingConfigException):
        return _missing_config(error)
    if isinstance(error, OSError):
        return f"{error.filename or 'A file'} cannot be used: {error.strerror or error}."
    return _bad_setting(chain, schemas)


def _chain_of_causes(error: BaseException) -> list[BaseException]:
    chain = []
    cause: BaseException | None = error
    while cause is not None:
        chain.append(cause)
        cause = cause.__cause__ or cause.__context__
    return chain


def _missing_config(error: MissingConfigException) -> str:
    group, _, name = (error.missing_cfg_file or "").rpartition("/")
    kind = group.replace("schema", "subject") or "config"
    hint = did_you_mean(name, error.options or [])
    if error.options and not hint:
        hint = f" There are {', '.join(error.options)}."
    if name.startswith("submitit_"):
        hint += " It needs the extra `slurm`."
    return f"There is no {kind} {name}.{hint}"


def _bad_setting(chain: list[BaseException], schemas: Mapping[str, type]) -> str:
    text = "\n".join(map(str, chain))
    key = _key_in(text)
    if "Could not delete" in text:
        return "What follows ~ cannot be removed. Give the key another value, such as null."
    if _UNKNOWN_KEY.search(text):
        return _unknown_key(key, text, schemas)
    if "Could not append" in text:
        return f"{key} exists already. Leave out the +."
    if any(isinstance(cause, MissingMandatoryValue) for cause in chain):
        return f"{key} has no value. Give one, as in {key}=..."
    is_malformed = any(isinstance(cause, GrammarParseError) for cause in chain)
    if is_malformed or re.search("[Ii]nterpolation", text):
        return f"The ${{...}} in {key or 'a value'} names no other key, or leads in a circle."
    if "defaults" in text.lower():
        return "The file's `defaults` list is wrong. Start it with `neuralflow`, or leave it out."
    return _wrong_type(key, text)


def _key_in(text: str) -> str:
    """Return the key that an error's text is about, or "" if it names none."""
    match = _FULL_KEY.search(text) or _MENTIONED_KEY.search(text)
    if match is None:
        return ""
    return next((group for group in match.groups() if group), "")


def _unknown_key(key: str, text: str, schemas: Mapping[str, type]) -> str:
    if key.startswith("hydra.launcher."):
        return f"This launcher has no key {key}. Choose one, as in hydra/launcher=joblib."
    keys = {subject: _keys_of(schema) for subject, schema in schemas.items()}
    # The error names the config class of the run's subject. If it does not, any may be meant.
    named = [subject for subject, schema in schemas.items() if schema.__name__ in text]
    meant = named or list(schemas)
    owners = [subject for subject in keys if key in keys[subject] and subject not in meant]
    if owners:
        hint = f" It belongs to the subject {' or '.join(owners)}."
    else:
        known = [name for subject in meant for name in keys[subject]]
        hint = did_you_mean(key, [*known, "experiment", "hydra/launcher"])
    return f"This experiment has no key {key}.{hint} `neuralflow --cfg job` lists its keys."


def _keys_of(schema: type) -> list[str]:
    return list(flat(unresolved(OmegaConf.structured(schema))))


def _wrong_type(key: str, text: str) -> str:
    if key == "model.hidden":
        return f"{key} must be a list in [brackets] of whole numbers."
    if key == "conserve":
        return f"{key} must be a list in [brackets]."
    if key and "list" in text.lower():
        return f"{key} takes one value. To sweep over several, write -m {key}=A,B."
    for their_name, our_name in _TYPE_NAMES.items():
        if re.search(rf"(to|valid|of) '?{their_name}", text):
            value = _REFUSED_VALUE.search(text)
            refused = f", not {value[1] or value[2]}" if value else ""
            return f"{key} must be {our_name}{refused}."
    return (
        f"{key or 'A setting'} has a value of the wrong kind. `neuralflow --cfg job` shows what "
        "each key looks like."
    )
