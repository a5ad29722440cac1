#!/bin/sh
# Eight compilers at once, of which each would fit alone. It needs g++ and make.
set -e
cd "$(mktemp -d)"
for name in a b c d e f g h; do
    printf '#include <%s>\n' filesystem future map regex >$name.cc
    echo "int $name(const char *key) { return std::map<std::string, int>()[key]; }" >>$name.cc
done
make -s -j8 a.o b.o c.o d.o e.o f.o g.o h.o
cat ./*.o | cksum
