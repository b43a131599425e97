"""The three panes of the main screen: lines and stations, points, and one point's details."""

from collections.abc import Sequence

from rich.text import Text
from textual.widget import Widget

from kom.client import Document
from kom.text import printable
from kom.tui.cells import (
    BAD,
    FAINT,
    GOOD,
    PLAIN,
    STRONG,
    WARNING,
    Cell,
    age_text,
    counters_text,
    value_text,
)
from kom.tui.mirror import Mirror, seconds_of
from kom.tui.rows import Rows

_STATE_STYLES = {"StOn": GOOD, "StOff": FAINT, "StSimul": WARNING, "up": GOOD}
_PERSISTENT = "*"
_ROOMY = 80
_SHORT_ORIGINS = {"retained": "ret", "commanded": "cmd", "start": "strt", "simulated": "sim"}
_BLOCKS = " ▁▂▃▄▅▆▇█"


class Tree(Rows):
    """Its items are prefixes of point names: ``, `line.` and `line.station.`."""

    def __init__(self, mirror: Mirror) -> None:
        super().__init__()
        self._mirror = mirror
        self._lines: list[Document] | None = None
        self.states: dict[str, str] = {}

    def follow(self) -> None:
        if self._lines is not self._mirror.lines:
            self._lines, self.states = self._mirror.lines, {"": ""}
            for line in self._lines:
                self.states[f"{line['name']}."] = "up" if line["connected"] else "DOWN"
                for station in line["stations"]:
                    state = station["state"] + _PERSISTENT * station.get("persistent", False)
                    self.states[f"{line['name']}.{station['name']}."] = state
            self.show(list(self.states))
        self.refresh()

    def heading(self, width: int) -> list[Cell]:
        return [Cell("LINE/STATION", width)]

    def cells(self, item: str, width: int) -> list[Cell]:
        names = item.split(".")[:-1]
        label = "  " * (len(names) - 1) + names[-1] if names else "all points"
        state = "?" if names and self._mirror.trouble else self.states[item]
        return [
            Cell(label, width - len(state) - 1, PLAIN if len(names) == 2 else STRONG),
            Cell(state, len(state), _STATE_STYLES.get(state.removesuffix(_PERSISTENT), BAD)),
        ]


class PointTable(Rows):
    def __init__(self, mirror: Mirror) -> None:
        super().__init__()
        self._mirror = mirror
        self.prefix = ""

    def heading(self, width: int) -> list[Cell]:
        titles = (
            "",
            "POINT",
            "VALUE",
            "UNIT",
            "AGE",
            "PR",
            "ORIGIN" if width >= _ROOMY else "ORIG",
            "VALIDITY",
        )
        return self._laid_out([Cell(title, 0) for title in titles], width)

    def cells(self, item: str, width: int) -> list[Cell]:
        point = self._mirror.points.get(item)
        if point is None:
            return [Cell(item, width, FAINT)]
        if self._mirror.trouble:
            mark, state, style, look = "?", "offline", WARNING, FAINT
        elif point["valid"]:
            mark, state, style, look = "", "ok", GOOD, STRONG
        else:
            mark, state, style, look = "!", f"INVALID {point['reason']}", BAD, FAINT
        room = _widths(width)[2]
        value = value_text(point["value"], room if state == "ok" else room - 2)
        if "pending" in point and not self._mirror.trouble:
            remark = f"pending {value_text(point['pending'])}; {state}"
            style = WARNING if point["valid"] else BAD
        else:
            remark = state
        # Beside a value that is out of date, "live" would read as a claim that it is current.
        origin = (point.get("origin") or "") if state == "ok" else ""
        cells = [
            Cell(mark, 0, style),
            Cell(item.removeprefix(self.prefix), 0, BAD if mark == "!" else PLAIN),
            Cell(value if state == "ok" or point["value"] is None else f"({value})", 0, look),
            Cell(point["unit"] or "", 0),
            Cell(age_text(self._mirror.now() - seconds_of(point["time"])), 0, FAINT),
            Cell(str(point["priority"] or ""), 0, WARNING),
            Cell(
                origin if width >= _ROOMY else _SHORT_ORIGINS.get(origin, origin),
                0,
                FAINT if origin == "live" else WARNING,
            ),
            Cell(remark, 0, style),
        ]
        return self._laid_out(cells, width)

    def _laid_out(self, cells: list[Cell], width: int) -> list[Cell]:
        alignments = ("left", "end", "right", "left", "right", "right", "left", "left")
        columns = zip(cells, _widths(width), alignments, strict=True)
        return [cell._replace(width=room, align=align) for cell, room, align in columns]


def _widths(width: int) -> tuple[int, ...]:
    value, unit = (20, 6) if width >= 100 else (9, 4)
    origin = 9 if width >= _ROOMY else 4
    rest = width - value - unit - origin - 14
    name = max(min(rest - 8, 40), 8)
    return 1, name, value, unit, 4, 2, origin, rest - name


class Detail(Widget):
    def __init__(self, mirror: Mirror) -> None:
        super().__init__()
        self._mirror = mirror
        self.point_name: str | None = None

    def render(self) -> Text:
        mirror, name = self._mirror, self.point_name or ""
        point = mirror.details.get(name)
        if point is None:
            return Text("")
        kept = {key: point[key] for key in ("alias", "min", "max") if point[key] is not None}
        state = "valid" if point["valid"] else f"INVALID: {point['reason']}"
        rows = [
            f"{name}  {point['type']}  address {point['address']}  "
            + "  ".join(f"{key} {value}" for key, value in kept.items())
            + f"  {point['description'] or ''}",
            f"{value_text(point['value'])[:500]} {point['unit'] or ''}  at {point['time']}  "
            + f"origin {point.get('origin') or '-'}  "
            + ("not live" if mirror.trouble else state),
        ]
        if station := mirror.station(name):
            lasting = ", also after a restart" * station.get("persistent", False)
            rows.append(f"station {station['state']}{lasting}  counters: {counters_text(station)}")
        samples = list(mirror.trends.get(name, ()))
        plot = trend_plot(samples, self.size.width, self.size.height - len(rows))
        text = Text("\n".join(map(printable, rows)), no_wrap=True, overflow="ellipsis")
        return text.append("".join(f"\n{row}" for row in plot), FAINT if mirror.trouble else GOOD)


def trend_plot(samples: Sequence[tuple[float, float]], width: int, height: int) -> list[str]:
    """Time runs along the rows; each column shows the value that held at its end."""
    if len(samples) < 2 or height < 3 or width < 30:
        return ["no trend yet"] if samples else []
    values = [value for _, value in samples]
    lowest, highest, rows = min(values), max(values), height - 1
    start, end, columns = samples[0][0], samples[-1][0], width - 11
    levels, index = [], 0
    for column in range(1, columns + 1):
        moment = start + (end - start) * column / columns
        while index + 1 < len(samples) and (samples[index + 1][0] <= moment or column == columns):
            index += 1
        share = (values[index] / 2 - lowest / 2) / ((highest / 2 - lowest / 2) or 1)
        levels.append(1 + round(share * (rows * 8 - 1)))
    labels = {0: value_text(lowest, 9), rows - 1: value_text(highest, 9)}
    plot = [
        f"{labels.get(row, ''):>9} │"
        + "".join(_BLOCKS[min(max(each - row * 8, 0), 8)] for each in levels)
        for row in reversed(range(rows))
    ]
    return [*plot, f"{'':>9} └ {len(samples)} samples over {age_text(end - start)}"]
