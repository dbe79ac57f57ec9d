"""Index pages for the scripted origin."""

import html
import os
import time
from urllib.parse import quote


def link_to(name):
    return quote(os.fsencode(name))


def links_page(*links):
    """A page in no server's style, which tells nothing but its links."""
    items = "".join(f'<li><a href="{link}">entry</a></li>\n' for link in links)
    return f"<html><body><ul>\n{items}</ul></body></html>\n"


def nginx_page(path, folder, rounded):
    """The index of `folder`, served at `path`, laid out as nginx does it."""
    rows = ['<a href="../">../</a>']
    for entry in sorted(folder.iterdir()):
        facts = entry.stat()
        if entry.is_dir():
            name, size = entry.name + "/", "-"
        elif rounded and facts.st_size > 9999:
            name, size = entry.name, f"{round(facts.st_size / 1024)}K"
        else:
            name, size = entry.name, str(facts.st_size)
        date = time.strftime("%d-%b-%Y %H:%M", time.gmtime(facts.st_mtime))
        rows.append(
            f'<a href="{link_to(name)}">{html.escape(name)}</a>{" " * (50 - len(name))} '
            f"{date} {size.rjust(7 if rounded else 19)}"
        )
    title = f"Index of {html.escape(path)}"
    return (
        f"<html>\r\n<head><title>{title}</title></head>\r\n<body>\r\n<h1>{title}</h1><hr><pre>"
        + "".join(row + "\r\n" for row in rows)
        + "</pre><hr></body>\r\n</html>\r\n"
    )


def webdav_page(href, entries):
    """The multistatus of the folder at `href`, for paths in it."""
    def response(link, properties):
        return (f"<response><href>{link}</href><propstat><prop>{properties}</prop>"
                "<status>HTTP/1.1 200 OK</status></propstat></response>")

    folder = "<resourcetype><collection/></resourcetype>"
    rows = [response(href, folder)]
    for entry in entries:
        size = f"<resourcetype/><getcontentlength>{entry.stat().st_size}</getcontentlength>"
        rows.append(response(href + link_to(entry.name), folder if entry.is_dir() else size))
    return f'<multistatus xmlns="DAV:">{"".join(rows)}</multistatus>'
