#!/usr/bin/python3
"""A sparse hash table that is probed uniformly at random, so that no page is hot. It takes the size in MiB."""

import random
import sys
from array import array

mib = int(sys.argv[1]) if len(sys.argv) > 1 else 200
slots = (mib << 20) // 8
table = array("Q", [0]) * slots
bits = random.Random(1).getrandbits
repeats = 0
for _ in range(mib * 5000):
    key = bits(24) * 0x9E3779B97F + 1
    slot = key % slots
    while table[slot] not in (0, key):
        slot = (slot + 1) % slots
    repeats += table[slot] == key
    table[slot] = key
print(repeats)
