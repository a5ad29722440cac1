#!/bin/sh
# Threads that merge lines in one large buffer, in a pipeline.
seq -f '%040.0f' 2000000 | rev | sort --buffer-size 1G --parallel 4 | cksum
