/* Preloaded into a test: after fail_call(n, lasting), the nth write or flush of a file in
 * $FAILING_FOLDER fails, and with `lasting` all later ones too. A failing write is torn. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

static int calls_left, is_lasting;
int failures;

void fail_call(int number, int lasting) {
    calls_left = number, is_lasting = lasting, failures = 0;
}

static int must_fail(int file) {
    char link[32], path[4096] = {0};
    const char *folder = getenv("FAILING_FOLDER");
    snprintf(link, sizeof link, "/proc/self/fd/%d", file);
    if (!calls_left || readlink(link, path, sizeof path - 1) < 0) return 0;
    if (strncmp(path, folder, strlen(folder)) || --calls_left) return 0;
    calls_left = is_lasting;
    return ++failures;
}

#define REAL(name) ((__typeof__(&name))dlsym(RTLD_NEXT, #name))
#define FAILED (errno = EIO, -1)

ssize_t write(int file, const void *data, size_t size) {
    if (!must_fail(file)) return REAL(write)(file, data, size);
    REAL(write)(file, data, size / 2);
    return FAILED;
}

ssize_t pwrite64(int file, const void *data, size_t size, off64_t at) {
    if (!must_fail(file)) return REAL(pwrite64)(file, data, size, at);
    REAL(pwrite64)(file, data, size / 2, at);
    return FAILED;
}

int fsync(int file) { return must_fail(file) ? FAILED : REAL(fsync)(file); }

int fdatasync(int file) { return must_fail(file) ? FAILED : REAL(fdatasync)(file); }
