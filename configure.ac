AC_PREREQ([2.69])
AC_INIT([larderfs], [0.1.0])
AC_CONFIG_SRCDIR([src/base/memory.c])
AC_CONFIG_AUX_DIR([build-aux])
AC_CONFIG_HEADERS([config.h])
AM_INIT_AUTOMAKE([foreign subdir-objects tar-ustar -Wall])
AM_SILENT_RULES([yes])

AC_PROG_CC
AC_USE_SYSTEM_EXTENSIONS
AC_SYS_LARGEFILE
: ${AR_FLAGS=cr}
AC_SUBST([ARFLAGS], [$AR_FLAGS])
AM_PROG_AR
AC_PROG_RANLIB
AC_PROG_LN_S

PKG_CHECK_MODULES([DEPS], [fuse3 >= 3.14 libcurl >= 7.88 libuv >= 1.44 sqlite3 >= 3.40
                           libxxhash >= 0.8 libxml-2.0 >= 2.9 jansson >= 2.14 zlib libzstd
                           libsodium >= 1.0.18])
# Warnings are for our code, not for the libraries' headers.
DEPS_CFLAGS=`echo "$DEPS_CFLAGS" | sed 's/-I/-isystem /g'`
saved_LIBS=$LIBS
LIBS="$DEPS_LIBS $LIBS"
AC_CHECK_FUNCS([XXH3_64bits_withSeed_dispatch])
LIBS=$saved_LIBS

AC_ARG_WITH([isal],
    AS_HELP_STRING([--without-isal], [neither send nor use a broadcast's repair packets]),
    [], [with_isal=check])
AS_IF([test "$with_isal" != no],
    [PKG_CHECK_MODULES([ISAL], [libisal >= 2.30],
        [with_isal=yes
         DEPS_CFLAGS="$DEPS_CFLAGS $ISAL_CFLAGS"
         DEPS_LIBS="$DEPS_LIBS $ISAL_LIBS"],
        [AS_IF([test "$with_isal" = yes],
            [AC_MSG_ERROR([--with-isal: ISA-L 2.30 or later is missing])],
            [AC_MSG_WARN([ISA-L is missing, so a broadcast's lost packets will not be repaired])])])])
AM_CONDITIONAL([HAVE_ISAL], [test "$with_isal" = yes])

AC_ARG_WITH([sd-bus],
    AS_HELP_STRING([--without-sd-bus], [do not ask NetworkManager whether the link is metered]),
    [], [with_sd_bus=check])
AS_IF([test "$with_sd_bus" != no],
    [PKG_CHECK_MODULES([SD_BUS], [libsystemd >= 240],
        [AC_DEFINE([HAVE_SD_BUS], [1], [Define if libsystemd's sd-bus is there.])
         DEPS_CFLAGS="$DEPS_CFLAGS $SD_BUS_CFLAGS"
         DEPS_LIBS="$DEPS_LIBS $SD_BUS_LIBS"],
        [AS_IF([test "$with_sd_bus" = yes],
            [AC_MSG_ERROR([--with-sd-bus: libsystemd 240 or later is missing])],
            [AC_MSG_WARN([libsystemd is missing, so metered=auto will mean metered=no])])])])

PKG_CHECK_MODULES([CHECK], [check >= 0.15], [have_check=yes], [have_check=no])
AM_CONDITIONAL([HAVE_CHECK], [test "$have_check" = yes])

AC_ARG_ENABLE([werror], AS_HELP_STRING([--enable-werror], [treat warnings as errors]))
AS_IF([test "$enable_werror" = yes], [WERROR_CFLAGS=-Werror])
AC_SUBST([WERROR_CFLAGS])

AC_ARG_ENABLE([sanitizers],
    AS_HELP_STRING([--enable-sanitizers@<:@=LIST@:>@], [build with -fsanitize=LIST (address,undefined)]))
AS_CASE([$enable_sanitizers], [yes], [enable_sanitizers=address,undefined], [no], [enable_sanitizers=])
AS_IF([test -n "$enable_sanitizers"],
    [SANITIZER_CFLAGS="-fsanitize=$enable_sanitizers -fno-sanitize-recover=all -fno-omit-frame-pointer"])
AC_SUBST([SANITIZER_CFLAGS])

# mount(8) looks in /sbin whatever the prefix, but an installation under a prefix of one's own
# must stay inside it.
AC_ARG_WITH([mount-helper-dir],
    AS_HELP_STRING([--with-mount-helper-dir=DIR],
        [where to link mount.larderfs, or "no" (/sbin for the prefixes /usr and /usr/local,
         otherwise SBINDIR)]),
    [], [with_mount_helper_dir=yes])
AS_CASE([$with_mount_helper_dir:$prefix],
    [yes:NONE | yes:/usr | yes:/usr/local], [mounthelperdir=/sbin],
    [yes:*], [mounthelperdir='${sbindir}'],
    [no:*], [mounthelperdir=],
    [/*], [mounthelperdir=$with_mount_helper_dir],
    [AC_MSG_ERROR([--with-mount-helper-dir=$with_mount_helper_dir: not an absolute path])])
AC_SUBST([mounthelperdir])
AM_CONDITIONAL([MOUNT_HELPER], [test -n "$mounthelperdir"])

AC_CONFIG_FILES([Makefile])
AC_OUTPUT
