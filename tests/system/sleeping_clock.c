/* A library for LD_PRELOAD under which the machine seems to have been suspended: CLOCK_BOOTTIME is
 * ahead by a second for each byte of the file that SLEPT_FILE names. CLOCK_REALTIME is likewise
 * ahead by the size of DATE_FILE, as if the date had been set. */
#include <stdlib.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

/* NOLINTNEXTLINE(readability-inconsistent-declaration-parameter-name): glibc's are reserved. */
int clock_gettime(clockid_t clock, struct timespec *time)
{
    const char *path = clock == CLOCK_BOOTTIME   ? getenv("SLEPT_FILE")
                       : clock == CLOCK_REALTIME ? getenv("DATE_FILE")
                                                 : NULL;
    int result = (int)syscall(SYS_clock_gettime, clock, time);
    struct stat slept;

    if (result == 0 && path && stat(path, &slept) == 0)
        time->tv_sec += slept.st_size;
    return result;
}
