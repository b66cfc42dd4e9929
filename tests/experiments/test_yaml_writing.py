import random
from pathlib import Path

import pytest
import yaml
from omegaconf import OmegaConf

from neuralflow.errors import InputError
from neuralflow.experiments.run_folder import read_config
from neuralflow.experiments.yaml_writing import as_yaml
from tests.helpers import TINY

NUMBER_LIKE = ["08", "-09", "010", "1:70", "1:30", "1e3", "1E-3", "1_0e2", "1.e3", "0x1F", ".inf"]
PIECES = [*NUMBER_LIKE, *"\\'\"#:,[{*!~ \t\n\r\x85\xa0\u2028\0é流", "${", "}", "no", "null", "="]


def test_any_text_is_read_back_by_us_and_by_hydra(tmp_path):
    draw = random.Random(0)
    texts = [*PIECES, "", "2024-01-02", "<<", "a b " * 50]
    texts += ["".join(draw.choices(PIECES, k=draw.randint(2, 5))) for _ in range(100)]
    config = {"subject": "x", "list": texts, "dict": dict(zip(NUMBER_LIKE, PIECES)), "h": 1e-5}
    (tmp_path / "config.yaml").write_text(as_yaml(config))
    assert read_config(tmp_path) == config
    assert OmegaConf.to_container(OmegaConf.load(tmp_path / "config.yaml"), resolve=True) == config


def test_text_that_release_2_left_unquoted_is_read(tmp_path):
    config = {"subject": "x", "name": "1e3", "cache": "08", "field": {"at": ["1:70", 8, "-09"]}}
    file = tmp_path / "config.yaml"
    file.write_text(yaml.safe_dump(config, default_flow_style=None) + "eps: 1e-3\n")
    assert read_config(tmp_path) == config | {"eps": 1e-3}
    file.write_text("subject: x\nseed: 010\n")
    with pytest.raises(InputError, match="base 8"):
        read_config(tmp_path)


@pytest.mark.parametrize(("typed", "name"), [("1e3", "1e3"), (r"'\${a}'", "${a}")])
def test_a_name_survives_resuming_and_running_again(command, typed, name):
    short = [*TINY, "t_end=0.25", "monitor.tensorboard=false"]
    assert command(*short, f"name={typed}", "hydra.run.dir=run").status == 0
    assert command("resume=run").status == 0
    assert command("run/config.yaml", "hydra.run.dir=again").status == 0
    assert read_config(Path("run"))["name"] == read_config(Path("again"))["name"] == name
