// Repeats a request for as long as the page is open.

/** Runs `task` every `periodMs`, never twice at once; and at once after an action or a return to the tab. */
export async function poll(periodMs, task, failed = () => {}) {
  let wake = () => {};
  addEventListener("acted", () => wake());
  document.addEventListener("visibilitychange", () => wake());
  for (;;) {
    await task().catch(failed);
    await new Promise((resolve) => setTimeout((wake = resolve), periodMs));
  }
}
