"""Long work shows that it is running, and an interrupt leaves nothing behind."""

import threading

import pytest
from support import simulate

import lgnb_sm.formula.api as smf
from lgnb_sm import _progress, _threads
from lgnb_sm.inference.optimize import maximum


class Screen:
    """A terminal that tells when it has been written to."""

    def __init__(self):
        self.text, self.written = "", threading.Event()

    def write(self, text):
        self.text += text
        self.written.set()

    def flush(self):
        pass


def test_a_fit_shows_its_time_and_stops_on_an_interrupt(monkeypatch):
    def interrupt():
        assert screen.written.wait(30)
        raise KeyboardInterrupt

    model, threads = smf.negativebinomial("y ~ x", simulate(0)), threading.active_count()
    with monkeypatch.context() as patch:
        patch.setattr("sys.stderr", screen := Screen())
        patch.setattr(_progress, "step", interrupt)
        with pytest.raises(KeyboardInterrupt):
            model.fit(progress=True)
    assert screen.text.startswith("\rFitting: 00:") and screen.text.endswith(" \r")
    assert threading.active_count() == threads
    assert model.fit().converged


def test_a_log_gets_no_progress(capsys):
    smf.poisson("y ~ x", simulate(0)).fit()
    assert capsys.readouterr().err == ""


def test_an_interrupt_ends_the_work_on_threads():
    begun, finished = threading.Event(), []

    def long_task(_):
        begun.set()
        for _ in range(3000):
            threading.Event().wait(0.01)
            list(_threads.mapped(abs, [1]))
        finished.append(True)

    with pytest.raises(KeyboardInterrupt), _threads.using(2):
        tasks = _threads.mapped(long_task, range(4))
        begun.wait()
        raise KeyboardInterrupt
    assert tasks and not finished


def test_two_models_can_seek_their_maxima_at_once(monkeypatch):
    meeting, real = threading.Barrier(2, timeout=30), maximum.fit

    def together(*arguments, **options):
        meeting.wait()
        return real(*arguments, **options)

    monkeypatch.setattr(maximum, "fit", together)
    models = [smf.poisson("y ~ x", simulate(seed)) for seed in (0, 1)]
    with _threads.using(2):
        assert all(_threads.mapped(lambda model: model.maximum.converged, models))
