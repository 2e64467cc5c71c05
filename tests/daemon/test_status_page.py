"""The status page in a phone's browser, when what it shows stops being true."""

import contextlib
import signal

import pytest

from planefix.drivers.containers.capture.events import Topic
from tests.support.browser import Browser
from tests.support.drives import street_drive
from tests.support.live import live

PLACE = "[...document.querySelectorAll('td')].find(c => c.textContent.startsWith('Latitude')).nextSibling"


@pytest.mark.slow
def test_late_corrections_a_cut_rover_and_a_hung_daemon_all_show(tmp_path):
    timeline = [
        sent._replace(second=sent.second + 8)
        if sent.topic == Topic.BASE and sent.second > 6
        else sent
        for sent in street_drive().timeline(False)
    ]
    with live(tmp_path) as run:
        run.start()
        url, seen = f"http://127.0.0.1:{run.config['status']['port']}/", {}
        with contextlib.closing(Browser(url, tmp_path)) as page:

            def select():
                page.value(f"getSelection().selectAllChildren({PLACE})")
                seen["selected"] = page.value("String(getSelection())")

            def look():
                seen["sensors"] = page.text("section:nth-child(2)")
                seen["still"] = page.value("String(getSelection())")

            run.wait_for(lambda: "no position" in page.text("#headline"))
            run.play(18.5, at={10: select, 18: look}, timeline=sorted(timeline))
            rows = {row.split("\t")[0]: row.split("\t")[1:] for row in seen["sensors"].splitlines()}
            assert (rows["rover"][0], rows["base"][0]) == ("ok", "late")
            assert 8 <= float(rows["base"][2]) < 11
            assert seen["selected"] == seen["still"] != ""
            assert seen["selected"].startswith("40.00")

            run.wait_for(lambda: page.text("#headline").startswith("coasting within"))
            run.wait_for(lambda: "imu\tsilent" in page.text("section:nth-child(2)"))
            marker = "[...document.querySelectorAll('section:last-child circle')].at(-1).getAttribute('fill')"
            run.wait_for(lambda: page.value(f"{marker} === COLOURS.coasting"))
            page.value("scrollTo(0, 900)")
            assert page.value("[scrollY > 800, banner.getBoundingClientRect().top]") == [True, 0]
            assert page.value("document.documentElement.scrollWidth <= innerWidth")

            run.daemon.process.send_signal(signal.SIGSTOP)
            try:
                run.wait_for(lambda: page.text("#headline").startswith("not live"))
                assert page.value("document.querySelector('main').className") == "stale"
            finally:
                run.daemon.process.send_signal(signal.SIGCONT)
