#!/bin/bash
# Installs libpagetide in a temporary directory, then compiles and runs C and C++ programs against it.
# Arguments go to install.sh: `--profile release` checks the optimised build.
set -euo pipefail
here=$(dirname "$0")
work=$(mktemp -d -p /var/tmp)
trap 'rm -rf "$work"' EXIT

fail() {
    echo "ffi/check.sh: $*" >&2
    exit 1
}

# Staged and then moved into place, as a package would be.
prefix=$work/prefix
DESTDIR=$work/stage "$here/install.sh" --prefix "$prefix" --profile dev "$@"
mv "$work/stage$prefix" "$prefix"
export PKG_CONFIG_LIBDIR=$prefix/lib/pkgconfig

exported=$(nm -D --defined-only "$prefix/lib/libpagetide.so" | awk '{ print $3 }' | sort)
declared=$(grep -v '^ *[/*]' "$prefix/include/pagetide.h" | grep -oP '\w+(?=\()' | sort)
diff <(echo "$declared") <(echo "$exported") || fail "the library does not export what the header declares"

# run LANGUAGE LINKAGE SOURCE [ARGUMENT...]
run() {
    local language=$1 linkage=$2 source=$3 compiler flags needs
    echo "$source: $language, $linkage"
    case $language in
    c) compiler=("${CC:-cc}" -std=c99 -Wstrict-prototypes) ;;
    c++) compiler=("${CXX:-c++}" -std=c++11) ;;
    esac
    case $linkage in
    shared) flags="$(pkg-config --cflags --libs pagetide) -Wl,-rpath,$prefix/lib" ;;
    static) flags="-static -Wl,--gc-sections $(pkg-config --static --cflags --libs pagetide)" ;;
    esac
    read -ra flags <<<"$flags"
    "${compiler[@]}" -O2 -Wall -Wextra -Wpedantic -Wconversion -Wshadow -Werror -pthread \
        -x "$language" "$here/$source" -x none "${flags[@]}" -o "$work/program"
    needs=$(readelf -d "$work/program" | grep -o 'libpagetide[^]]*' || echo nothing)
    [[ $linkage:$needs == shared:libpagetide.so.0 || $linkage:$needs == static:nothing ]] ||
        fail "the $linkage program needs $needs"
    timeout 120 "$work/program" "${@:4}"
}

for language in c c++; do
    for linkage in shared static; do
        run "$language" "$linkage" examples/primes.c "$work/primes"
    done
done
run c shared tests/api.c "$work" "$(pkg-config --modversion pagetide)"
