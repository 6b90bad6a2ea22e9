"""The page, in headless Chromium."""

import json
import os
import re
import shutil

import numpy as np
import pandas as pd
import pytest
from selenium import webdriver
from selenium.webdriver import ActionChains
from selenium.webdriver.support.select import Select
from selenium.webdriver.support.wait import WebDriverWait

import kpcosim
from kpcosim.report.charts import Axis, Chart, Panel, Trace
from kpcosim.report.content import Statement, TextTable
from kpcosim.report.signals import signal_marks
from tests.report.support import MadeUp, every_mark
from tests.report.test_diagram import MIXED

MARKUP = '</title></script><!--<img src="x" onerror="alert(1)"> $$x^2$$ {{ 1 }}'


def made_up():
    """V[i] = 380 + i + t, and I[i] = i, at ten nodes. The second run is 0.5 higher."""
    times = np.arange(101) / 100
    columns = {f"V[{i}]": 380 + i + times for i in range(1, 11)} | {"I[1]": 1.0, "I[10]": 10.0}
    first = pd.DataFrame(columns)
    runs = {"one": first.assign(time=times), "other": (first + 0.5).assign(time=times)}
    time = Axis("time (s)", link="time")
    charts = [Chart(n, n, "", [Panel(signal_marks(runs, n), time, Axis(n))]) for n in "VI"]
    tables = [
        TextTable(
            "Narrow", ["", "sampled", "continuous", "surrogate"], [["error", *["-9.021e-06 V"] * 3]]
        ),
        TextTable("Wide", ["case", *["a long heading"] * 7], [[MARKUP, *["1.234e-05 A"] * 7]]),
    ]
    answer = [Statement("It is met.", "met", "good"), Statement(MARKUP, "unstable", "bad")]
    return MadeUp(
        title=MARKUP,
        scenario=MIXED,
        answer=answer,
        text_tables=tables,
        charts=[*charts, every_mark(MARKUP)],
    )


@pytest.fixture(scope="module")
def browser():
    if not (driver := shutil.which("chromedriver")):
        reason = "needs Chromium: apt-get install chromium chromium-driver"
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(reason)
    options = webdriver.ChromeOptions()
    for flag in ("headless", "no-sandbox", "disable-dev-shm-usage", "window-size=1100,2400"):
        options.add_argument(f"--{flag}")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL", "performance": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as chromium:
        yield chromium


def until(browser, script):
    return WebDriverWait(browser, 60, 0.05).until(
        lambda _: browser.execute_script(f"return {script}")
    )


def show(browser, path):
    browser.get(path.as_uri())
    until(browser, "document.body.dataset.drawn || document.querySelector('iframe')")


@pytest.mark.slow
def test_the_page_as_a_reader_uses_it(browser, tmp_path, monkeypatch):
    monkeypatch.setattr("kpcosim.report.raster.png", lambda chart: b"an image")
    show(browser, report := made_up().save(tmp_path))
    _it_opens_with_the_answer_and_markup_stays_text(browser)
    _the_pointer_reads_values(browser)
    _a_drag_after_a_pause_moves_the_linked_plots(browser)
    _runs_and_nodes_are_switched(browser)
    _it_fits_a_phone_and_prints(browser)

    assert [entry for entry in browser.get_log("browser") if entry["level"] != "INFO"] == []
    events = (json.loads(entry["message"])["message"] for entry in browser.get_log("performance"))
    sent = (e["params"] for e in events if e["method"] == "Network.requestWillBeSent")
    urls = {
        request["request"]["url"] for request in sent if request["documentURL"] == report.as_uri()
    }
    assert {url for url in urls if not url.startswith("data:")} == {report.as_uri()}


def _it_opens_with_the_answer_and_markup_stays_text(browser):
    assert browser.title.startswith(MARKUP)
    for selector in ("h1", "#answer .bad", "#marks .title", "#marks .heading", ".wide tbody th"):
        assert browser.find_element("css selector", selector).text == MARKUP
    assert len(browser.find_elements("css selector", ".badge")) == 2
    assert not browser.find_elements("css selector", ".badge.good")
    assert len(browser.find_elements("css selector", "#grid .converter")) == 3


def _place_of(browser, panel, x, y):
    return browser.execute_script(
        f"""const view = Bokeh.index.get_one(panels[{panel}].plot);
        const box = view.el.getBoundingClientRect();
        const {{x_scale, y_scale}} = view.frame;
        return [box.left + x_scale.compute({x}), box.top + y_scale.compute({y})];"""
    )


def _point_at(browser, panel, x, y, actions=None):
    left, top = _place_of(browser, panel, x, y)
    actions = actions or ActionChains(browser, duration=20)
    actions.w3c_actions.pointer_action.move_to_location(round(left), round(top))
    return actions


def _tooltip(browser, word):
    cells = "[...document.querySelectorAll('#readout:not([hidden]) td')]"
    text = f"{cells}.map((cell) => cell.textContent).join('|')"
    return until(browser, f"{text}.includes({json.dumps(word)}) && {text}")


def _the_pointer_reads_values(browser):
    _point_at(browser, 0, 0.25, 386).perform()
    assert "time (s)|0.25||one|other|V[1]|381.25|381.75" in _tooltip(browser, "V[1]")
    _point_at(browser, 3, 0.45, 0.2).perform()
    assert _tooltip(browser, "real").endswith("real|0.5|imaginary|0.25")
    _point_at(browser, 5, 0, 1).perform()
    assert _tooltip(browser, "map") == f"{MARKUP}|{MARKUP}|{MARKUP}|b|map|3"


def _window(browser, panel, axis="x"):
    return until(browser, f"((r) => [r.start, r.end])(panels[{panel}].plot.{axis}_range)")


def _a_drag_after_a_pause_moves_the_linked_plots(browser):
    unlinked = _window(browser, 2)
    actions = _point_at(browser, 0, 0.2, 386).click_and_hold().pause(0.6)
    _point_at(browser, 0, 0.4, 386, _point_at(browser, 0, 0.3, 386, actions)).release().perform()
    until(browser, "panels[1].plot.x_range.end < 1 && panels[0].plot.y_range.end < 391.8")
    assert _window(browser, 0) == _window(browser, 1) == pytest.approx([0.2, 0.4], abs=0.01)
    assert _window(browser, 2) == unlinked
    _point_at(browser, 1, 0.3, 5).double_click().perform()
    until(browser, "panels[0].plot.x_range.end === 1")


def _runs_and_nodes_are_switched(browser):
    def drawn(panel):
        marks = f"panels[{panel}].marks.filter((mark) => mark.run && mark.models?.[0].visible)"
        return until(browser, f"{marks}.map((mark) => `${{mark.label}} ${{mark.run}}`)")

    for name in ("other", "V[1]"):
        browser.find_element("xpath", f"//figure[@id='V']//button[.='{name}']").click()
    assert drawn(1) == ["I[10] one"]
    assert "V[7] one" not in drawn(0)
    Select(browser.find_element("css selector", "#V select")).select_by_visible_text("V[7]")
    assert "V[7] one" in drawn(0)


def _it_fits_a_phone_and_prints(browser):
    phone = {"width": 360, "height": 740, "deviceScaleFactor": 1, "mobile": False}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", phone)
    boxes = "[document.documentElement, ...document.querySelectorAll('.scroll')]"
    until(browser, f"{boxes}.every((box) => box.scrollWidth <= box.clientWidth)")
    until(browser, "panels.every(({ box }) => box.clientWidth > 300 && box.clientWidth < 360)")
    browser.execute_cdp_cmd("Emulation.clearDeviceMetricsOverride", {})

    def displayed():
        return [
            browser.find_element("css selector", f"#V {s}").is_displayed() for s in ("img", ".live")
        ]

    assert displayed() == [False, True]
    browser.execute_cdp_cmd("Emulation.setEmulatedMedia", {"media": "print"})
    assert displayed() == [True, False]
    browser.execute_cdp_cmd("Emulation.setEmulatedMedia", {"media": ""})


def test_a_result_shows_itself_in_a_notebook(browser, tmp_path):
    (path := tmp_path / "notebook.html").write_text(
        f"<meta charset=utf-8>{made_up()._repr_html_()}", "utf-8"
    )
    show(browser, path)
    assert browser.find_element("tag name", "body").text == f"It is met.\n{MARKUP}"
    browser.switch_to.frame(0)
    assert until(browser, "document.body?.dataset.drawn && Bokeh.documents.length") == 6
    browser.switch_to.default_content()
    assert [entry for entry in browser.get_log("browser") if entry["level"] != "INFO"] == []


@pytest.fixture
def phone(browser):
    metrics = {"width": 390, "height": 844, "deviceScaleFactor": 1, "mobile": True}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", metrics)
    browser.execute_cdp_cmd("Emulation.setTouchEmulationEnabled", {"enabled": True})
    yield browser
    browser.execute_cdp_cmd("Emulation.setTouchEmulationEnabled", {"enabled": False})
    browser.execute_cdp_cmd("Emulation.clearDeviceMetricsOverride", {})


def tap(browser, left, top):
    for kind, points in (("touchStart", [{"x": left, "y": top}]), ("touchEnd", [])):
        browser.execute_cdp_cmd("Input.dispatchTouchEvent", {"type": kind, "touchPoints": points})


def is_on_the_screen(browser, element):
    box = browser.execute_script(f"return {element}.getBoundingClientRect()")
    width, height = browser.execute_script("return [innerWidth, innerHeight]")
    is_whole = browser.execute_script(f"return {element}.scrollWidth <= {element}.clientWidth")
    return (
        is_whole
        and 0 <= box["left"] < box["right"] <= width
        and 0 <= box["top"] < box["bottom"] <= height
    )


@pytest.mark.slow
def test_on_a_phone_the_first_screen_has_a_plot_and_a_tap_reads_it(phone, tmp_path):
    show(phone, made_up().save(tmp_path))
    assert is_on_the_screen(phone, "document.getElementById('answer')")
    assert is_on_the_screen(phone, "panels[0].box")
    for time in (0.02, 0.5, 0.98):
        tap(phone, *_place_of(phone, 0, time, 386))
        assert f"V[1]|{381 + time:g}|{381.5 + time:g}" in _tooltip(phone, f"time (s)|{time}|")
        assert is_on_the_screen(phone, "readoutBox")
    tap(phone, 20, 20)
    assert until(phone, "readoutBox.hidden")

    phone.execute_script("panels[5].box.scrollIntoView({ block: 'end' })")
    tap(phone, *_place_of(phone, 5, 0, 1))
    assert _tooltip(phone, "map").endswith("|b|map|3")
    assert is_on_the_screen(phone, "readoutBox")


@pytest.mark.slow
def test_the_page_of_a_real_run(browser, tmp_path):
    changes = {"simulation.stop_time": 1.5, "simulation.record_interval": 0.01}
    show(browser, kpcosim.run("buck", changes).save(tmp_path))
    dissipation = until(browser, "panels.length") - 1
    assert until(browser, "described.charts.at(-1).name") == "dissipation"
    own_window = _window(browser, dissipation)
    assert own_window == pytest.approx([1, 1.2], abs=0.01)
    assert until(browser, "panels[0].box.getBoundingClientRect().bottom") < 700

    browser.execute_script("panels[0].plot.x_range.setv({ start: 1.01, end: 1.02 })")
    assert _window(browser, dissipation) == [1.01, 1.02]
    _point_at(browser, 0, 1.015, "panels[0].plot.y_range.end - 0.1").double_click().perform()
    until(browser, "panels[0].plot.x_range.end === 1.5")
    assert _window(browser, dissipation) == own_window

    def charts_with_node_4():
        is_drawn = "(mark) => mark.switch === 'node 4' && mark.models[0].visible"
        having = f"(chart) => chart.panels.some((panel) => panel.marks.some({is_drawn}))"
        return set(
            browser.execute_script(f"return described.charts.filter({having}).map((c) => c.name)")
        )

    assert charts_with_node_4() >= {"voltages", "currents", "inputs", "close-up-1"}
    browser.find_element("xpath", "//figure[@id='voltages']//button[.='V[4]']").click()
    assert not charts_with_node_4()
    browser.find_element("xpath", "//figure[@id='close-up-1']//button[.='node 4']").click()
    assert "voltages" in charts_with_node_4()
    assert [entry for entry in browser.get_log("browser") if entry["level"] != "INFO"] == []


@pytest.mark.slow
def test_a_zoom_into_a_thinned_oscillation_shows_its_range(browser, tmp_path):
    times = np.linspace(0, 1, 200_000)
    trace = Trace(times, np.sin(2 * np.pi * 40_001 * times), label="fast")
    chart = Chart("fast", "", "", [Panel([trace], Axis("time (s)", link="time"), Axis())])
    show(browser, MadeUp(charts=[chart]).save(tmp_path))
    browser.execute_script("panels[0].plot.x_range.setv({ start: 0.5, end: 0.501 })")
    until(browser, "panels[0].marks[0].source.data.x.length < 5")
    low, high = _window(browser, 0, "y")
    assert -1.2 < low < -0.9 < 0.9 < high < 1.2
    _point_at(browser, 0, 0.5005, 0).perform()
    assert re.search(r"fast\|-(0\.[89]\d*|1) to (0\.[89]\d*|1)$", _tooltip(browser, "fast"))
