"""Open a page in headless Chromium."""

import html
import json
import os
import re
import shutil

import pytest

from tests.processes import command

_FLAGS = [
    *("--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
    *("--disable-background-networking", "--disable-component-update"),
]
# The page forbids scripts, so a frame round it does the looking.
_FRAME = """<iframe src="{url}" width="900" height="900"></iframe><pre></pre><script>
onload = () => {{
  const page = frames[0].document, all = (query, root = page) => [...root.querySelectorAll(query)];
  document.querySelector("pre").textContent = JSON.stringify({expression});
}};
</script>"""


def chromium(scratch, *words):
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    if program is None:
        pytest.skip("Chromium is not on the PATH")
    as_root = ["--no-sandbox"] * (os.geteuid() == 0)
    done = command(program, *_FLAGS, *as_root, f"--user-data-dir={scratch / 'profile'}", *words)
    assert done.returncode == 0, done.stderr
    return done.stdout


def evaluate(page, expression, scratch):
    """The value of JavaScript that may use `page`, and `all(query, root)` for its elements."""
    frame = scratch / "frame.html"
    frame.write_text(_FRAME.format(url=page.as_uri(), expression=expression), encoding="utf-8")
    dom = chromium(scratch, "--allow-file-access-from-files", "--dump-dom", frame.as_uri())
    return json.loads(html.unescape(re.search("<pre>(.*?)</pre>", dom, re.DOTALL)[1]))
