#include "store/check.h"

#include "base/log.h"
#include "base/text.h"
#include "base/units.h"
#include "cli/commands.h"

#include <getopt.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

int command_check(int argc, char **argv)
{
    int status = command_operands(argc, argv, 1, 1, "one cache folder");
    struct check_report report;
    struct error error;

    if (status >= 0)
        return status;
    if (check_cache(argv[optind], &report, &error) < 0) {
        log_error("%s", error.text);
        return EXIT_FAILURE;
    }
    struct units_text bytes = units_format_size(report.bytes);

    printf("Checked %" PRIu64 " object%s (%s) and %" PRIu64 " listing%s\n", report.objects,
           text_plural(report.objects), bytes.text, report.listings, text_plural(report.listings));
    if (report.index_rebuilt)
        puts("Repaired: rebuilt the index");
    if (report.pins_repaired)
        puts("Repaired: made the index agree with its copy of the pins");
    if (report.lost_objects || report.damaged_blocks || report.damaged_listings)
        printf("Repaired: removed %" PRIu64 " damaged block%s, %" PRIu64 " object%s and %" PRIu64
               " listing%s\n",
               report.damaged_blocks, text_plural(report.damaged_blocks), report.lost_objects,
               text_plural(report.lost_objects), report.damaged_listings,
               text_plural(report.damaged_listings));
    else if (!report.index_rebuilt && !report.pins_repaired)
        puts("No damage found");
    if (report.damaged_pinned)
        printf("%" PRIu64 " pinned file%s will be completed by the next mount that is online\n",
               report.damaged_pinned, text_plural(report.damaged_pinned));
    return EXIT_SUCCESS;
}
