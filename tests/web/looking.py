"""What a person would see of a page."""

# What reaches past the screen's edge, hides part of itself, is a number broken in two, or is a plot's small print.
_FAULTS = """() => [...document.querySelectorAll("header *, main *")].filter((node) => {
  const box = node.getBoundingClientRect(), style = getComputedStyle(node);
  if (!box.width || node.closest(".unseen, .skip, select")) return false;
  if (node.matches("svg text")) return parseFloat(style.fontSize) * node.ownerSVGElement.getScreenCTM().a < 10;
  const text = document.createRange();
  text.selectNodeContents(node);
  return !node.closest("svg *") && (box.right > innerWidth + 1 || box.left < 0 ||
    (node.matches("td, th") && node.scrollWidth > node.clientWidth + 1) ||
    (node.matches("td") && /^[-\\d.,]+$/.test(node.textContent) && text.getClientRects().length > 1) ||
    (style.overflowY === "auto" && node.scrollHeight > node.clientHeight + 1));
}).map((node) => node.outerHTML.slice(0, 120))"""

_UNNAMED = """() => [...document.querySelectorAll("a, button, input, select, textarea, img, svg")].filter((node) =>
  !(node.ariaLabel || node.alt || node.labels?.length || (node.matches("a, button") && node.textContent.trim()))
).map((node) => node.outerHTML.slice(0, 120))"""


def assert_readable(page):
    """On a phone and on a laptop, and with a name for everything that a screen reader stops at."""
    for width in (390, 1280):
        page.set_viewport_size({"width": width, "height": 800})
        assert (faults := page.evaluate(_FAULTS)) == [], (width, faults[:5])
    assert (unnamed := page.evaluate(_UNNAMED)) == [], unnamed
    assert "`" not in page.inner_text("main") and "<code>" not in page.inner_text("main")
    assert page.locator("img:not(.stamps img)").count() == 0


def listed(page):
    return page.locator("#rows tbody th a")


def titles(*ids):
    return [f"{'Lead' if isinstance(each, str) else 'Orbit'} {each}" for each in ids]
