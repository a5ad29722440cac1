#!/bin/sh
# Threads that merge lines in one large buffer, in a pipeline.
seq 2500000 | tr 0-9 7294058163 | sort --buffer-size 1G --parallel 4 | cksum
