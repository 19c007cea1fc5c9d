import sys
import time
from concurrent.futures import ThreadPoolExecutor

from casino_env.common.libraries import loaded


def test_a_module_that_another_thread_is_importing_comes_whole(tmp_path, monkeypatch):
    (tmp_path / "slow_library.py").write_text("import time\ntime.sleep(0.2)\nis_whole = True\n")
    monkeypatch.syspath_prepend(tmp_path)
    assert loaded("slow_library") is None
    with ThreadPoolExecutor(1) as pool:
        importing = pool.submit(__import__, "slow_library")
        while "slow_library" not in sys.modules and not importing.done():
            time.sleep(0.001)
        assert loaded("slow_library").is_whole
