import threading
import time

import pytest

from torchdns.training import make_trainer


def test_the_log_closes_after_ctrl_c_inside_a_write(tmp_path, monkeypatch):
    logger = make_trainer(tmp_path).logger
    queue = logger.experiment.file_writer.event_writer._async_writer._byte_queue
    queue.join()
    while not queue.not_empty._waiters:
        time.sleep(0.01)

    def interrupt():
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(queue.not_empty, "notify", interrupt)
        with pytest.raises(KeyboardInterrupt):
            logger.log_metrics({"loss": 1.0}, step=0)
    closing = threading.Thread(target=logger.finalize, args=["failed"], daemon=True)
    closing.start()
    closing.join(60)
    assert not closing.is_alive()
