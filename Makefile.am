# One uninstalled library holds everything but main(); the program, the unit tests and the
# benchmarks link it. Each folder lists its own files in a local.am.

AM_CPPFLAGS = -include config.h -I$(top_srcdir) -I$(top_srcdir)/src -DFUSE_USE_VERSION=314 \
	$(DEPS_CFLAGS)
AM_CFLAGS = -std=c11 -pthread -Wall -Wextra -Wconversion -Wshadow -Wformat=2 \
	-Wmissing-prototypes -Wstrict-prototypes $(WERROR_CFLAGS) $(SANITIZER_CFLAGS)
LDADD = liblarder.a $(DEPS_LIBS) -lm

noinst_LIBRARIES = liblarder.a
liblarder_a_SOURCES =
bin_PROGRAMS =
check_PROGRAMS =
check_LIBRARIES =
EXTRA_PROGRAMS =
TESTS =
EXTRA_DIST = LICENSE docs
CLEANFILES = $(EXTRA_PROGRAMS)

include src/base/local.am
include policies/local.am
include stream/local.am
include src/origin/local.am
include src/store/local.am
include src/engine/local.am
include src/sim/local.am
include mobile/peer/local.am
include fs/local.am
include src/cli/local.am
include tests/unit/local.am
include tests/system/local.am
include tests/bench/local.am
