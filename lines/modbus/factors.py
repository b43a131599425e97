"""`scale_from`: a value, and the power of ten that another point holds. No I/O."""

from collections.abc import Callable, Iterator, Mapping
from decimal import Decimal
from functools import lru_cache

from kom.config.fields import Finding
from kom.config.site import StationDefinition
from kom.config.suggestions import did_you_mean
from kom.conversion import Conversion, conversion_for, conversion_of
from kom.errors import BadValue
from kom.values import NUMERIC_KINDS, PointType, Value, quoted, to_number
from lines.modbus.formats import Order
from lines.modbus.plan import LONGEST_CHAIN, Span, factors_of, span_of
from lines.modbus.settings import ModbusPointConfig

LARGEST_POWER = 10
"""SunSpec's limit, either way. More is a marker or a wrong address."""

Fetch = Callable[[Span], bytes]
"""The registers of a span, whose period is 0. Raises BadValue."""


class Scaled:
    """A point's way from registers to its value, through those of its factor."""

    def __init__(
        self, config: ModbusPointConfig, configs: Mapping[str, ModbusPointConfig], order: Order
    ) -> None:
        self._config = config
        self._codec = config.codec(order)
        self._span = span_of(config, 0.0)._replace(period=0.0)
        factor = configs.get(config.scale_from or "")
        self._factor = None if factor is None else Scaled(factor, configs, order)
        self.factor_spans: list[Span] = []
        if self._factor is not None:
            self.factor_spans = [self._factor._span, *self._factor.factor_spans]

    def value(self, fetch: Fetch) -> Value:
        """Raises BadValue."""
        config, raw = self._config, self._codec.decode(fetch(self._span))
        if config.scale_from is None:
            return conversion_of(config).from_raw(raw)
        power = self.power(fetch)
        conversion = _conversion(
            config.type, config.scale, power, config.offset, config.invalid_values
        )
        return conversion.from_raw(raw)

    def power(self, fetch: Fetch) -> int:
        """From the factor's registers, not its point, which may be older or within a deadband."""
        try:
            if self._factor is None:
                raise BadValue("there is no such point")
            power = to_number(self._factor.value(fetch))
            if power % 1 or abs(power) > LARGEST_POWER:
                raise BadValue(
                    f"{power} is no power of ten from -{LARGEST_POWER} to {LARGEST_POWER}"
                )
        except BadValue as error:
            name = self._config.scale_from
            raise BadValue(f"its scale factor {name} is invalid: {error}") from None
        return int(power)


def shifted(number: float, power: int) -> int | float:
    """Times a power of ten, in decimal: 33 and -1 give 3.3. Whole results are exact."""
    exact = Decimal(repr(number)).scaleb(power)
    return int(exact) if exact == int(exact) else float(exact)


@lru_cache(maxsize=1024)
def _conversion(
    point_type: PointType, scale: float, power: int, offset: float, markers: tuple[str, ...]
) -> Conversion:
    return conversion_for(point_type, shifted(scale, power), offset, markers)


def check_factors(station: StationDefinition) -> Iterator[Finding]:
    points = station.points
    for name, point in points.items():
        if (wanted := point.scale_from) is None:
            continue
        factor, hint = points.get(wanted), None
        chain = list(factors_of(point, points))
        if factor is None:
            if not station.complete:
                continue
            message = f"this station has no point {quoted(wanted)}"
            hint = did_you_mean(wanted, [each for each in points if each != name])
        elif name in chain:
            message = f"the factors go in a cycle: {' -> '.join((name, *chain))}"
        elif len(chain) > LONGEST_CHAIN:
            message = f"over {LONGEST_CHAIN} factors scale one another"
        elif factor.write_only:
            message = f"{wanted} is write_only, and a factor must be read"
        elif factor.type.kind not in NUMERIC_KINDS or span_of(factor, 0.0).table.holds_bits:
            message = f"{wanted} is not a number in registers, so it holds no power of ten"
        else:
            continue
        yield Finding(f"scale_from: {message}", "scale_from", hint, point=name)
