#!/bin/sh
# A hash table that is probed at random, beside a window that is filled in order. It needs xz-utils.
seq 2500000 | xz --threads 1 --lzma2=preset=1,dict=32MiB | cksum
