#!/bin/sh
# Runs the kernel's tests under ASan and UBSan with the Python in $1, once for each instruction set.
set -eu
include=$("$1" -c 'import sysconfig; print(sysconfig.get_path("include"))')
build=$(mktemp -d)
trap 'rm -rf "$build"' EXIT
grep -qs avx2 /proc/cpuinfo && avx2='-DVECTORIZED= -mavx2' || avx2=-DVECTORIZED=

for variant in '' '-DVECTORIZED= -DPORTABLE' "$avx2"; do
    gcc $variant -O3 -g -Wall -Wextra -Werror -shared -fPIC -ffp-contract=off -fno-trapping-math -isystem "$include" \
        -fsanitize=address,undefined -fno-sanitize-recover=all federatedml/kernel/c/*.c -o "$build/_native.so"
    LD_PRELOAD=$(gcc -print-file-name=libasan.so) ASAN_OPTIONS=detect_leaks=0 PYTHONMALLOC=malloc \
        PYCRYPTODOME_DISABLE_DEEPBIND=1 PYTHONPATH=$build KERNEL_UNDER_TEST=_native \
        "$1" -m pytest -q --capture=sys tests/kernel/test_kernel.py -k 'not on_the_wire'
done
