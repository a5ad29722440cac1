#!/bin/bash
# Lints the C and shell here. Needs cppcheck, clang-format and shellcheck.
set -euo pipefail
cd "$(dirname "$0")"

shellcheck ./*.sh
clang-format --dry-run --Werror examples/*.c tests/*.c
cppcheck --quiet --error-exitcode=1 --std=c99 --library=posix --enable=warning,style,performance,portability \
    --inline-suppr -I include examples tests
