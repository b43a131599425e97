"""The benchmarks' result as a bar chart in SVG."""

from collections.abc import Mapping
from html import escape

_WIDTH, _LABELS, _LONGEST, _ROW = 720, 170, 430, 22
_OURS, _THEIRS, _INK = "#1f6feb", "#9aa4af", "#1f2328"


def chart(groups: Mapping[str, Mapping[str, float]]) -> str:
    """Each group has a scale of its own, and KOM first."""
    parts, top = [], 8
    for title, bars in groups.items():
        top += _ROW
        parts.append(f'<text x="12" y="{top}" font-weight="bold">{escape(title)}</text>')
        for place, (name, value) in enumerate(bars.items()):
            top += _ROW
            length, colour = _LONGEST * value / max(bars.values()), _THEIRS if place else _OURS
            parts += (
                f'<text x="{_LABELS - 8}" y="{top}" text-anchor="end">{escape(name)}</text>',
                f'<rect x="{_LABELS}" y="{top - 13}" width="{length:.0f}" height="16"'
                f' fill="{colour}"/>',
                f'<text x="{_LABELS + length + 8:.0f}" y="{top}">{round(value, -2):,.0f}</text>',
            )
        top += _ROW // 2
    head = (
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{_WIDTH}" height="{top + 8}"'
        f' font-family="sans-serif" font-size="13" fill="{_INK}">'
    )
    return "\n".join([head, '<rect width="100%" height="100%" fill="white"/>', *parts, "</svg>\n"])
