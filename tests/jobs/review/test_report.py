"""The report: its contents, and its controls in a real browser."""

import base64
import io
import re
import shutil

import numpy as np
import pytest
import torch
from PIL import Image
from reference import psnr
from samples import as_bytes, handheld, leaves, write_frames, write_video

import torch_fsd as fsd
from torch_fsd.jobs.review import previews, report


def pictures(page):
    """By their text, for the last shot."""
    found = re.findall(r'src="data:image/jpeg;base64,([^"]+)" alt="([^"]+)"', page)
    images = {label: Image.open(io.BytesIO(base64.b64decode(data))) for data, label in found}
    return {k: torch.from_numpy(np.array(v)).permute(2, 0, 1) / 255 for k, v in images.items()}


def test_a_preview_shows_what_the_job_writes_and_what_each_line_would_choose(reviewed, tmp_path):
    page = (reviewed / "report.html").read_text("utf-8")
    number = int(re.findall(r"Frame (\d+), on the right", page)[-1])
    shown = pictures(page)
    shorter = re.search(r"Shorter shutter <code>(shutter = 0\.\d+)</code>", page)[1]
    before, _, after = (reviewed / "plan.toml").read_text().rpartition('shutter = "auto"')
    (tmp_path / "plan.toml").write_text(before + shorter + after)
    options = {"model": "fast", "plan": tmp_path / "plan.toml"}
    fsd.deblur_file(reviewed / "in.mkv", tmp_path / "short", **options)
    labels = "Before", "As the job restores it", "Shorter shutter"
    paths = reviewed / "in.mkv", reviewed / "out", tmp_path / "short"
    scores = [[psnr(shown[k], fsd.read_video(path)[number]) for path in paths] for k in labels]
    assert np.argmax(scores, 1).tolist() == [0, 1, 2]
    assert min(np.diag(scores)) > 33
    assert {"Longer shutter", "The blur that was found"} < shown.keys()
    assert not re.search(r"https?:|src=\"(?!data:)|href=\"(?!#)", page)


def test_the_size_is_bounded_and_the_longest_shots_are_shown(tmp_path, monkeypatch):
    monkeypatch.setattr(previews, "MAX_PREVIEWS", 2)
    monkeypatch.setattr(report, "_MAX_SEGMENTS", 3)
    scenes = fsd.demo_footage(1, (48, 64)), leaves((48, 64))
    clip = torch.cat([scenes[k % 2].expand(3 if k in (4, 9) else 1, -1, -1, -1) for k in range(16)])
    source = write_video(tmp_path / "in.mkv", as_bytes(clip), "ffv1", "bgr0")
    assert fsd.deblur_file(source, None, model="fast", report=tmp_path / "r.html") == 0
    page = (tmp_path / "r.html").read_text("utf-8")
    assert re.findall(r'<section id="shot-(\d+)', page) == ["5", "10"]
    lengths = [int(frames) for frames in re.findall(r'style="flex:(\d+)', page)]
    assert sum(lengths) == len(clip) and len(lengths) < 8
    assert "Shots: 16," in page


def test_a_photograph_under_a_given_kernel_has_a_report_too(tmp_path):
    folder = write_frames(tmp_path / "in", as_bytes(handheld()[1][:1]), ["a.png"])
    options = {"kernel": "disk:2", "model": "fast", "report": tmp_path / "r.html"}
    fsd.deblur_file(folder / "a.png", tmp_path / "b.png", **options)
    shown = pictures((tmp_path / "r.html").read_text("utf-8"))
    assert psnr(shown["As the job restores it"], fsd.read_video(tmp_path / "b.png")[0]) > 30


@pytest.fixture
def browser():
    from selenium import webdriver

    programs = [shutil.which(name) for name in ("chromium", "chromedriver")]
    if None in programs:
        pytest.skip("it needs Debian's chromium and chromium-driver")
    options = webdriver.ChromeOptions()
    options.binary_location = programs[0]
    switches = "headless", "no-sandbox", "disable-dev-shm-usage", "disable-background-networking"
    for switch in (*switches, "window-size=1300,700"):
        options.add_argument(f"--{switch}")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(programs[1])) as driver:
        yield driver


@pytest.mark.slow
def test_the_report_works_by_mouse_and_by_keyboard(reviewed, tmp_path, browser):
    from selenium.webdriver import ActionChains, Keys

    name = '<img src=x onerror="document.title=1">&amp;$shots é.mkv'
    shutil.copy(reviewed / "in.mkv", tmp_path / name)
    fsd.deblur_file(tmp_path / name, None, model="fast", report=tmp_path / "r.html")
    browser.get((tmp_path / "r.html").as_uri())

    def find(selector):
        return browser.find_element("css selector", selector)

    def picture_box():
        """WebDriver's own size of an element leaves out its transform."""
        script = "return arguments[0].getBoundingClientRect()"
        return browser.execute_script(script, find("#shot-2 img"))

    def seen():
        return np.array(Image.open(io.BytesIO(view.screenshot_as_png)).convert("L"), float)

    def changed_columns(before):
        columns = np.abs(seen() - before)[40:-8].max(0)[8:-8] > 0
        return (columns.nonzero()[0][[0, -1]] + 8) / before.shape[1]

    def press(*keys):
        ActionChains(browser).send_keys(*keys).perform()

    assert find("h1").text == name and browser.title.startswith(name)
    view = find("#shot-2 .view")
    find("nav a.motion").click()
    assert browser.current_url.endswith("#shot-2")
    start = seen()
    width = view.size["width"]
    ActionChains(browser).click_and_hold(view).move_by_offset(-width // 4, 0).release().perform()
    assert changed_columns(start) == pytest.approx([0.25, 0.5], abs=0.02)
    start = seen()
    find("#shot-2 fieldset label:nth-of-type(2) input").click()
    assert changed_columns(start) == pytest.approx([0.25, 1], abs=0.02)
    ActionChains(browser).double_click(view).perform()
    assert picture_box()["width"] == pytest.approx(3 * width, abs=3)

    browser.get("about:blank")
    browser.get((tmp_path / "r.html").as_uri())
    view = find("#shot-2 .view")
    press(Keys.TAB, Keys.TAB, Keys.ENTER, Keys.TAB, Keys.TAB)
    start = seen()
    press(Keys.ARROW_DOWN)
    assert changed_columns(start) == pytest.approx([0.5, 1], abs=0.02)
    start = seen()
    press(Keys.TAB, Keys.HOME)
    assert changed_columns(start) == pytest.approx([0, 0.5], abs=0.02)
    press(Keys.TAB, Keys.ARROW_RIGHT)
    left = picture_box()["x"]
    assert left == pytest.approx(view.rect["x"] - width / 2, abs=2)
    ActionChains(browser).key_down(Keys.SHIFT).send_keys(Keys.TAB * 3).key_up(Keys.SHIFT).perform()
    press(Keys.ARROW_RIGHT)
    assert picture_box()["x"] == pytest.approx(left - width / 10, abs=2)
    assert browser.get_log("browser") == []
