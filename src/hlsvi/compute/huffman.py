"""DEFLATE (RFC 1951) for a tile of int16 differences: Huffman codes, and runs of zeros.

Differences between neighbouring pixels are noise, so a general encoder's search for repeats finds
almost nothing and takes most of its time. Their spread is close to a Cauchy distribution's, so a
few ready-made codes serve as well as one fitted to each tile. This is about three times as fast
as ISA-L for nearly the same size. It is all integer arithmetic, so every CPU gives the same bytes.
"""

import functools
import heapq
from collections.abc import Iterable
from dataclasses import dataclass

import deflate
import numpy as np
from numpy.typing import NDArray

from hlsvi.compute.jit import Compiled

_SPREADS = [2**power for power in range(0, 22)]  # squares of the Cauchy scales
_LONGEST = 13  # bits in a byte's code: two pixels and a started byte must fit in 64
_END_OF_BLOCK, _SYMBOLS = 256, 286
_MAX_RUN = 32  # groups of four pixels; the longest match is 258 bytes
_ZLIB_HEADER = b"\x78\x01"
_SAMPLE_STEP = 67

# An entry is a code shifted left, over its length in bits. Each step takes four pixels.
# `put` adds a code to the waiting bits, stores eight bytes, and moves on by the whole ones.
_PUT = """
  %{0}.placed = shl i64 {code}, {count}
  %{0}.all = or i64 {bits}, %{0}.placed
  %{0}.total = add i64 {count}, {length}
  store i64 %{0}.all, ptr {out}, align 1
  %{0}.bytes = lshr i64 %{0}.total, 3
  %{0}.out = getelementptr i8, ptr {out}, i64 %{0}.bytes
  %{0}.stored = and i64 %{0}.total, 56
  %{0}.bits = lshr i64 %{0}.all, %{0}.stored
  %{0}.count = and i64 %{0}.total, 7"""
_LOOK_UP = """
  %p{0}.shifted = lshr i64 %four, {shift}
  %p{0} = and i64 %p{0}.shifted, 65535
  %p{0}.place = getelementptr i32, ptr %table, i64 %p{0}
  %p{0}.narrow = load i32, ptr %p{0}.place
  %p{0}.entry = zext i32 %p{0}.narrow to i64
  %p{0}.code = lshr i64 %p{0}.entry, 6
  %p{0}.length = and i64 %p{0}.entry, 63"""
_PAIR = """
  %{0}.high = shl i64 %p{2}.code, %p{1}.length
  %{0}.code = or i64 %{0}.high, %p{1}.code
  %{0}.length = add i64 %p{1}.length, %p{2}.length"""


def _put(name: str, state: str) -> str:
    before = {part: f"%{state}.{part}" for part in ("bits", "count", "out")}
    return _PUT.format(name, code=f"%{name}.code", length=f"%{name}.length", **before)


def _source() -> str:
    """Returns the number of bits written. `first` and `begun` are bits that already wait."""
    return f"""
define i64 @encode(ptr %pixels, i64 %groups, ptr %table, ptr %runs,
                   ptr %start, i64 %first, i64 %begun) {{
entry:
  br label %step
step:
  %at = phi i64 [0, %entry], [%next, %literals], [%end, %run]
  %now.bits = phi i64 [%first, %entry], [%b.bits, %literals], [%r.bits, %run]
  %now.count = phi i64 [%begun, %entry], [%b.count, %literals], [%r.count, %run]
  %now.out = phi ptr [%start, %entry], [%b.out, %literals], [%r.out, %run]
  %more = icmp ult i64 %at, %groups
  br i1 %more, label %look, label %done
look:
  %place = getelementptr i64, ptr %pixels, i64 %at
  %four = load i64, ptr %place, align 2
  %next = add i64 %at, 1
  %zeros = icmp eq i64 %four, 0
  br i1 %zeros, label %scan, label %literals
literals:
  {"".join(_LOOK_UP.format(pixel, shift=16 * pixel) for pixel in range(4))}
  {_PAIR.format("a", 0, 1)} {_put("a", "now")}
  {_PAIR.format("b", 2, 3)} {_put("b", "a")}
  br label %step
scan:
  %end = phi i64 [%next, %look], [%further, %peek]
  %size = sub i64 %end, %at
  %short = icmp ult i64 %size, {_MAX_RUN}
  %inside = icmp ult i64 %end, %groups
  %may = and i1 %short, %inside
  br i1 %may, label %peek, label %run
peek:
  %ahead.place = getelementptr i64, ptr %pixels, i64 %end
  %ahead = load i64, ptr %ahead.place, align 2
  %further = add i64 %end, 1
  %still = icmp eq i64 %ahead, 0
  br i1 %still, label %scan, label %run
run:
  %r.place = getelementptr i64, ptr %runs, i64 %size
  %r.entry = load i64, ptr %r.place
  %r.code = lshr i64 %r.entry, 6
  %r.length = and i64 %r.entry, 63
  {_put("r", "now")}
  br label %step
done:
  %from = ptrtoint ptr %start to i64
  %to = ptrtoint ptr %now.out to i64
  %whole = sub i64 %to, %from
  %whole.bits = shl i64 %whole, 3
  %written = add i64 %whole.bits, %now.count
  ret i64 %written
}}"""


_encode = Compiled(_source, "encode", 7)
Bits = tuple[int, int]  # a value, and how many of its low bits count


def _joined(parts: Iterable[Bits]) -> Bits:
    value = length = 0
    for part, count in parts:
        value, length = value | part << length, length + count
    return value, length


def _match(length: int) -> tuple[int, Bits]:
    """The symbol and extra bits of a match's length, up to 257."""
    extra = max(0, (length - 3).bit_length() - 3)
    return 257 + 4 * extra + ((length - 3) >> extra), ((length - 3) % (1 << extra), extra)


# A run is one literal zero, then a match at distance 1 for the rest of its bytes.
_RUNS = [_match(8 * groups - 1) for groups in range(1, _MAX_RUN + 1)]


def _code_lengths(spread: int) -> list[int]:
    differences = np.arange(1 << 16).astype(np.int16).astype(np.int64)
    likelihood = ((spread << 32) // (spread + differences**2)).reshape(256, 256)
    by_byte = likelihood.sum(axis=0) + likelihood.sum(axis=1)
    floor = int(by_byte.sum()) >> (_LONGEST - 1)
    weights = dict(enumerate(np.maximum(by_byte, floor).tolist()))
    weights |= dict.fromkeys([_END_OF_BLOCK, *(symbol for symbol, _ in _RUNS)], floor)
    heap, lengths = sorted((weight, [symbol]) for symbol, weight in weights.items()), [0] * _SYMBOLS
    while len(heap) > 1:
        (one, these), (other, those) = heapq.heappop(heap), heapq.heappop(heap)
        for symbol in these + those:
            lengths[symbol] += 1
        heapq.heappush(heap, (one + other, these + those))
    assert max(lengths) <= _LONGEST
    return lengths


def _canonical(lengths: list[int]) -> list[Bits]:
    """Each symbol's code, reversed, since DEFLATE sends a code's high bit first."""
    codes, code, previous = [(0, 0)] * len(lengths), 0, 0
    for length, symbol in sorted(
        (length, symbol) for symbol, length in enumerate(lengths) if length
    ):
        code <<= length - previous
        codes[symbol] = int(f"{code:0{length}b}"[::-1], 2), length
        code, previous = code + 1, length
    return codes


@dataclass(frozen=True)
class _Code:
    header: Bits
    pixels: NDArray[np.uint32]
    runs: NDArray[np.uint64]
    end: Bits


@functools.cache
def _all_lengths() -> NDArray[np.int64]:
    return np.array([_code_lengths(spread) for spread in _SPREADS])


@functools.cache
def _code(number: int) -> _Code:
    lengths = _all_lengths()[number].tolist()
    codes, nibbles = _canonical(lengths), _canonical([4] * 16)
    header = [
        (int.from_bytes(_ZLIB_HEADER, "little"), 16),
        *((1, 1), (2, 2)),  # the last block, with codes of its own
        *((_SYMBOLS - 257, 5), (2 - 1, 5), (19 - 4, 4)),
        *[(0, 3)] * 3 + [(4, 3)] * 16,  # every code length is sent as four bits, with no repeats
        *(nibbles[length] for length in (*lengths, 1, 1)),  # the last two are distances 1 and 2
    ]
    value, length = np.array(codes[:256], np.uint32).T  # a pixel's low byte is its column
    pixels = (value | value[:, None] << length) << 6 | (length + length[:, None])
    runs = [_joined([codes[0], codes[symbol], extra, (0, 1)]) for symbol, extra in _RUNS]
    entries = np.array([0, *(bits << 6 | count for bits, count in runs)], np.uint64)
    return _Code(_joined(header), pixels, entries, codes[_END_OF_BLOCK])


def room_for(pixels: int) -> int:
    return pixels * 2 * _LONGEST // 8 + 256


def compress(differences: NDArray[np.int16], room: NDArray[np.uint8]) -> memoryview:
    """The zlib stream, as a view of the start of `room`."""
    count = differences.size
    if (
        differences.dtype != np.int16
        or not differences.flags.c_contiguous
        or not count
        or count % 4
    ):
        raise ValueError("the encoder needs contiguous int16 values, in fours")
    if room.nbytes < room_for(count) or not room.flags.c_contiguous:
        raise ValueError("the encoder needs more room")
    groups = differences.reshape(-1).view(np.int64)[::_SAMPLE_STEP]
    seen = np.bincount(groups[groups != 0].view(np.uint8), minlength=_SYMBOLS)
    code = _code(int((_all_lengths() @ seen).argmin()))

    out, (header, header_bits) = room.data, code.header
    whole, begun = divmod(header_bits, 8)
    out[: whole + 1] = header.to_bytes(whole + 1, "little")
    arrays = (differences, code.pixels, code.runs, room)
    source, pixels, runs, start = (array.ctypes.data for array in arrays)
    written = _encode(source, count // 4, pixels, runs, start + whole, out[whole], begun)
    at, begun = divmod(8 * whole + written, 8)
    last, last_bits = _joined([(out[at], begun), code.end])
    tail = last.to_bytes(-(-last_bits // 8), "little")
    tail += deflate.adler32(differences.data).to_bytes(4, "big")
    out[at : at + len(tail)] = tail
    return out[: at + len(tail)]
