"""Runs in the guest. Rewrites and verifies a file on its root disk, past its page cache, and counts the rounds."""
import mmap
import os
import random
import struct

BLOCK, BLOCKS = 32 << 10, 512
console = open("/dev/ttyS0", "w", buffering=1)
disk = os.open("/verified", os.O_RDWR | os.O_CREAT | os.O_DIRECT)
buffer = mmap.mmap(-1, BLOCK)
versions = [0] * BLOCKS


def content(block):
    return struct.pack("<II", block, versions[block]) * (BLOCK // 8)


def write(block):
    versions[block] += 1
    buffer[:] = content(block)
    if os.pwritev(disk, [buffer], block * BLOCK) != BLOCK:
        raise OSError(f"a short write to block {block}")


def verify(block):
    os.preadv(disk, [buffer], block * BLOCK)
    if buffer[:] != content(block):
        raise OSError(f"block {block} starts with {buffer[:8].hex()}, and should be in version {versions[block]}")


try:
    for block in range(BLOCKS):
        write(block)
    while True:
        for block in range(BLOCKS):
            verify(block)
            if block % 2 == 0:
                write(random.randrange(BLOCKS))
        os.fsync(disk)
        print("GUEST-VERIFIED", file=console)
except OSError as error:
    print("GUEST-FAILED:", error, file=console)
