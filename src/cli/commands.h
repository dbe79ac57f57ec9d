/* The subcommands. Each takes its own name as argv[0], and returns the exit status. */
#pragma once

enum { EXIT_USAGE = 2 };

int command_cast(int argc, char **argv);
int command_keygen(int argc, char **argv);
int command_manifest(int argc, char **argv);
int command_check(int argc, char **argv);
int command_paths(int argc, char **argv); /* pin, unpin, fetch and evict */
int command_ls(int argc, char **argv);
int command_refresh(int argc, char **argv);
int command_unmount(int argc, char **argv);
int command_set(int argc, char **argv);
int command_mount(int argc, char **argv);
int command_unmounted(int argc, char **argv); /* receive and peer */
int command_sim(int argc, char **argv);
int command_status(int argc, char **argv);

/* Reports a word that is no command, with the nearest that is, and returns EXIT_USAGE. */
int command_unknown(const char *word);

/* Prints the help, and returns the exit status. */
int command_help(void);

/* For a command whose only flag is --help. Returns -1 if it has from `least` to `most` operands,
 * which start at `optind`; otherwise the exit status. */
int command_operands(int argc, char **argv, int least, int most, const char *expected);

/* The same for one that may also have the switch --`flag`, which sets `given`. */
int command_operands_after(int argc, char **argv, const char *flag, int *given, int least, int most,
                           const char *expected);

/* Reports the option that getopt_long() has just refused with `code`, and returns EXIT_USAGE. */
int command_bad_option(int code, char **argv);
