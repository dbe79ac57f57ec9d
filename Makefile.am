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
EXTRA_DIST = CONTRIBUTING.md LICENSE README.md debian docs
CLEANFILES = $(EXTRA_PROGRAMS)

include src/base/local.am
include policies/local.am
include stream/local.am
include src/origin/local.am
include src/store/local.am
include src/engine/local.am
include src/sim/local.am
include mobile/local.am
include src/sources/local.am
include src/manifest/local.am
include src/options/local.am
include fs/local.am
include src/cli/local.am
include tests/unit/local.am
include tests/system/local.am
include tests/bench/local.am

dist_man8_MANS = man/mount.larderfs.8

bashcompletiondir = $(datadir)/bash-completion/completions
dist_bashcompletion_DATA = completion/larderfs

# The second name spares the type fuse.larderfs a search of PATH by mount.fuse3.
if MOUNT_HELPER
MOUNT_HELPERS = mount.larderfs mount.fuse.larderfs

install-exec-local:
	$(MKDIR_P) '$(DESTDIR)$(mounthelperdir)'
	program=`echo larderfs | sed '$(transform)'`$(EXEEXT); \
	for name in $(MOUNT_HELPERS); do \
		$(LN_S) -f "$(bindir)/$$program" '$(DESTDIR)$(mounthelperdir)'/$$name || exit; \
	done

uninstall-local:
	for name in $(MOUNT_HELPERS); do rm -f '$(DESTDIR)$(mounthelperdir)'/$$name || exit; done
endif

# All of tests/ is shipped, so that no fixture or corpus has to be listed. What a build in the
# source tree or a run of Python leaves behind is not.
dist-hook:
	chmod -R u+w '$(distdir)'
	cp -pR '$(srcdir)/tests' '$(distdir)'
	chmod -R u+w '$(distdir)'
	cd '$(distdir)' && rm -f $(check_PROGRAMS) $(check_LIBRARIES) $(CLEANFILES) \
		$(TEST_LOGS) $(TEST_LOGS:.log=.trs)
	find '$(distdir)' \( -name __pycache__ -o -name .pytest_cache -o -name .deps \
		-o -name .dirstamp -o -name '*.$(OBJEXT)' -o -name '*~' \) -prune -exec rm -rf {} +

# The system tests look in the source tree for the web servers that quickstart unpacked.
distcheck-hook:
	if test -d '$(srcdir)/build-servers'; then \
		chmod u+w '$(distdir)' && $(LN_S) '$(abs_srcdir)/build-servers' '$(distdir)' && \
		chmod a-w '$(distdir)'; \
	fi

# Built from the tarball, because dpkg-buildpackage writes in the source tree and in its parent.
.PHONY: deb
deb: dist
	@test "`dpkg-parsechangelog -l '$(srcdir)/debian/changelog' -S Version`" = '$(VERSION)' || \
		{ echo 'debian/changelog does not start with version $(VERSION)' >&2; exit 1; }
	rm -rf build-deb
	mkdir build-deb
	tar -xzf $(distdir).tar.gz -C build-deb
	cd build-deb/$(distdir) && unset MAKEFLAGS MAKELEVEL MFLAGS && \
		dpkg-buildpackage --build=binary --no-sign
	mv build-deb/$(PACKAGE)_$(VERSION)_*.deb .
	rm -rf build-deb

clean-local:
	rm -rf build-deb $(PACKAGE)_*.deb
