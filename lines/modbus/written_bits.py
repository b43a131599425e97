"""The bits that KOM has written and a device does not show yet. No I/O."""

from kom.neighbours import Neighbours

_Register = tuple[int, int]
"""A unit id and a holding address."""
_BITS = range(16)


class WrittenBits:
    """Bit by bit, so that what the device changes itself in the same register is not undone."""

    def __init__(self) -> None:
        self._bits: Neighbours[tuple[_Register, int], int] = Neighbours()
        self.unsettled: set[_Register] = set()
        """The registers whose readings matter."""

    def wrote(self, unit: int, start: int, data: bytes, mask: bytes, seconds: float) -> None:
        """`mask` has the bits that were asked for. The others were only carried along."""
        for address, word in _words(start, data).items():
            register, asked = (unit, address), _word_at(mask, address - start)
            self.unsettled.add(register)
            for bit in _BITS:
                if asked >> bit & 1:
                    self._bits.wrote((register, bit), word >> bit & 1, seconds)

    def forget(self, unit: int, start: int, mask: bytes) -> None:
        """After a write whose outcome is unknown, only the device can tell."""
        for address, asked in _words(start, mask).items():
            for bit in _BITS:
                if asked >> bit & 1:
                    self._bits.forget(((unit, address), bit))

    def reported(self, unit: int, start: int, data: bytes) -> bytes:
        """Take note of a reading, and return it as it will be once the device has caught up."""
        merged = bytearray(data)
        for register in list(self.unsettled):
            index = register[1] - start
            if register[0] == unit and 0 <= index < len(data) // 2:
                expected = self._merge(register, _word_at(data, index))
                merged[2 * index : 2 * index + 2] = expected.to_bytes(2)
            if not any(self._bits.is_awaited((register, bit)) for bit in _BITS):
                self.unsettled.remove(register)
                self._bits.forget(*((register, bit) for bit in _BITS))
        return bytes(merged)

    def _merge(self, register: _Register, word: int) -> int:
        for bit in _BITS:
            self._bits.reported((register, bit), word >> bit & 1)
        return sum(1 << bit for bit in _BITS if self._bits.get((register, bit)))


def _word_at(data: bytes, index: int) -> int:
    return int.from_bytes(data[2 * index : 2 * index + 2])


def _words(start: int, data: bytes) -> dict[int, int]:
    return {start + index: _word_at(data, index) for index in range(len(data) // 2)}
