"""Marking a program that XLA compiled for this processor as fit for every x86-64-v3 one, if it is."""

import io
import re

import iced_x86
from elftools.elf.constants import SH_FLAGS
from elftools.elf.elffile import ELFFile

# x86-64-v3, by the disassembler's names and by LLVM's.
INSTRUCTION_SETS = {
    getattr(iced_x86.CpuidFeature, name)
    for name in (
        *("INTEL8086", "INTEL186", "INTEL286", "INTEL386", "INTEL486", "X64", "CMOV", "MULTIBYTENOP", "SSE", "SSE2"),
        *("SSE3", "SSSE3", "SSE4_1", "SSE4_2", "POPCNT", "AVX", "AVX2", "FMA", "F16C", "BMI1", "BMI2"),
        *("LZCNT", "MOVBE"),
    )
}
FEATURES = {
    *(b"64bit", b"cmov", b"cx8", b"cx16", b"fxsr", b"mmx", b"sahf", b"sse", b"sse2", b"sse3", b"ssse3", b"sse4.1"),
    *(b"sse4.2", b"crc32", b"popcnt", b"xsave", b"avx", b"avx2", b"fma", b"f16c", b"bmi", b"bmi2", b"lzcnt", b"movbe"),
}


def instruction_sets(program: bytes) -> set[int]:
    """Those that the object files within it use."""
    found = set()
    for start in re.finditer(b"\x7fELF\x02", program):
        for section in ELFFile(io.BytesIO(program[start.start() :])).iter_sections():
            if section["sh_flags"] & SH_FLAGS.SHF_EXECINSTR:
                found.update(
                    each
                    for instruction in iced_x86.Decoder(64, section.data())
                    for each in instruction.cpuid_features()
                )
    return found


def made_portable(program: bytes) -> bytes | None:
    """XLA lists every feature of the compiling processor as needed, and complains at length where one is missing."""
    if not instruction_sets(program) <= INSTRUCTION_SETS:
        return None

    def without_extras(listing: re.Match[bytes]) -> bytes:
        return re.sub(rb"\+([^,]+)", lambda own: own[0] if own[1] in FEATURES else b"-" + own[1], listing[0])

    return re.sub(rb"\+64bit(,[+-][\w.-]+)+", without_extras, program)
