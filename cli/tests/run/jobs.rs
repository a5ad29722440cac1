//! `--memory` on a few real programs. `tests/programs` runs more.

use crate::compare::in_half;

#[test]
fn a_python_pool_with_small_objects() {
    let job = "python3 - <<END
import multiprocessing, zlib
words = [b'%0440d' % number for number in range(100_000)]
def work(part):
    own = [word[::-1] for word in words[part::2]]
    return zlib.crc32(b''.join(word[:8] for word in own))
with multiprocessing.get_context('fork').Pool(2) as pool:
    print(pool.map(work, [0, 1]))
END";
    in_half("python3", "python3 -V", job);
}

#[test]
fn a_shell_pipeline() {
    in_half(
        "coreutils",
        "true",
        "seq -f '%0120.0f' 600000 | sort -r -S 200M --parallel 1 | tail -c 40M | cksum",
    );
}
