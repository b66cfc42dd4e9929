import pytest


@pytest.fixture(scope="module", autouse=True)
def own_cache_and_quick_builds(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.mktemp("cache")))
        patch.setenv("CFLAGS", "-O0")
        patch.delenv("CC", raising=False)
        yield
