"""How soon the operator's page draws 10,000 buses, and how smoothly it zooms."""

import argparse
import shutil
import statistics
import time
from pathlib import Path

from playwright.sync_api import Browser, sync_playwright

from benchmarks.cases import BenchmarkGrid
from benchmarks.rig import running

VISITS = 5
NOTCHES = 12
_DRAWN = "document.querySelector('#diagram').painted"
_NOTCH = """async (up) => {
    const diagram = document.querySelector("#diagram");
    const { left, top, width, height } = diagram.getBoundingClientRect();
    const where = { clientX: left + width / 2, clientY: top + height / 2, bubbles: true, cancelable: true };
    const frame = () => new Promise(requestAnimationFrame);
    await frame();
    const began = performance.now();
    diagram.dispatchEvent(new WheelEvent("wheel", { ...where, deltaY: up ? -40 : 40 }));
    await frame();
    await frame();
    return (performance.now() - began) / 2;
}"""


def measure(browser: Browser, url: str) -> tuple[float, float]:
    """The seconds to the first drawing, and the milliseconds of a frame while the wheel turns."""
    draws_s, frames_ms = [], []
    for _ in range(VISITS):
        with browser.new_page(viewport={"width": 1366, "height": 768}) as page:
            began_s = time.perf_counter()
            page.goto(url, wait_until="commit")
            page.locator("#diagram").wait_for(state="attached")
            while not page.evaluate(f"Boolean({_DRAWN})"):
                time.sleep(0.01)
            draws_s.append(time.perf_counter() - began_s)
            page.wait_for_timeout(3000)
            frames_ms += [page.evaluate(_NOTCH, notch < NOTCHES / 2) for notch in range(NOTCHES)]
    return statistics.median(draws_s), statistics.median(frames_ms)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=Path, default=Path("../shared/cases"))
    options = parser.parse_args()
    case = BenchmarkGrid.read(options.cases, "synthetic10000")
    with sync_playwright() as playwright, running(case) as rig:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=["--disable-gpu"])
        rig.get("/api/grid")  # the daemon lays the grid out once
        draw_s, frame_ms = measure(browser, rig.url)
    print(f"The page draws in {draw_s:.2f} s, and zooms at {frame_ms:.0f} ms a frame")


if __name__ == "__main__":
    main()
