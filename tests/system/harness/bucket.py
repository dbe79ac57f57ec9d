"""A scripted S3 server. It checks each signature against botocore's."""

import hashlib
import re
import time
from email.utils import formatdate
from urllib.parse import parse_qsl, quote, quote_plus, urlencode
from xml.sax.saxutils import escape

from botocore.auth import S3SigV4Auth
from botocore.awsrequest import AWSRequest
from botocore.credentials import Credentials

from .origin import Origin, Reply, range_reply
from .trees import OLD

NAME = "shelf"
KEY = {"AWS_ACCESS_KEY_ID": "AKIDFIRST", "AWS_SECRET_ACCESS_KEY": "s3cret/one+"}


def element(name, *parts):
    return f"<{name}>{''.join(map(str, parts))}</{name}>"


def document(text, status=200, **headers):
    body = f'<?xml version="1.0" encoding="UTF-8"?>\r\n{text}\r\n'.encode()
    return Reply(status, {"Content-Type": "application/xml"} | headers, body)


def failure(status, code, message="It says so.", **headers):
    text = element("Error", element("Code", code), element("Message", escape(message)))
    return document(text, status, **headers)


def parameters(request):
    return dict(parse_qsl(request.query, keep_blank_values=True))


def is_listing(request):
    return "list-type" in parameters(request)


def etag(content):
    return f'"{hashlib.md5(content).hexdigest()}"'


class Bucket(Origin):
    """Has one bucket, by its path or by its host's name."""

    def __init__(self):
        super().__init__(None)
        self.objects = {}
        self.secrets = {KEY["AWS_ACCESS_KEY_ID"]: KEY["AWS_SECRET_ACCESS_KEY"]}
        self.expired = set()  # of keys' ids
        self.modified = OLD  # of every object
        self.public = False
        self.region = "us-east-1"
        self.page_size = lambda: 1000
        self.encodes = True  # whether it knows encoding-type
        self.has_tokens = True  # whether it knows the second version of the listing
        self.arrange = sorted

    def listings(self):
        return [parameters(request) for request in self.traffic() if is_listing(request)]

    def _correct_reply(self, request):
        hosted = request.headers["host"].startswith(f"{NAME}.")
        name, _, key = (NAME + request.path if hosted else request.path[1:]).partition("/")
        if name != NAME:
            reply = failure(404, "NoSuchBucket", "The specified bucket does not exist")
        elif not (reply := self._refusal(request)):
            reply = self._get(request, key) if key else self._list(request)
        reply.headers["x-amz-request-id"] = "1"
        return reply

    def _refusal(self, request):
        pattern = r"AWS4-HMAC-SHA256 Credential=(.+)/\d{8}/(.+)/s3/aws4_request, "
        pattern += r"SignedHeaders=(.+), Signature=(.+)"
        if not (match := re.fullmatch(pattern, request.headers.get("authorization", ""))):
            return None if self.public else failure(403, "AccessDenied", "Access Denied")
        identity, region, names, signature = match.groups()
        if region != self.region:
            return failure(301, "PermanentRedirect", **{"x-amz-bucket-region": self.region})
        if identity in self.expired:
            return failure(400, "ExpiredToken", "The provided token has expired.")
        if identity not in self.secrets:
            return failure(403, "InvalidAccessKeyId")
        query = urlencode(parameters(request), quote_via=quote)
        signed = AWSRequest(
            request.method,
            f"http://{request.headers['host']}{quote(request.path)}?{query}",
            {name: request.headers[name] for name in names.split(";")},
        )
        signed.context["timestamp"] = request.headers["x-amz-date"]
        signer = S3SigV4Auth(Credentials(identity, self.secrets[identity]), "s3", region)
        text = signer.string_to_sign(signed, signer.canonical_request(signed))
        unsigned = {name for name in request.headers if "x-amz" in name} - set(names.split(";"))
        if unsigned or signer.signature(text, signed) != signature:
            return failure(403, "SignatureDoesNotMatch")
        return None

    def _get(self, request, key):
        if (content := self.objects.get(key)) is None:
            return failure(404, "NoSuchKey")
        headers = {"ETag": etag(content), "Last-Modified": formatdate(self.modified, usegmt=True)}
        if request.headers.get("if-match", headers["ETag"]) != headers["ETag"]:
            return failure(412, "PreconditionFailed")
        if request.headers.get("if-none-match") == headers["ETag"]:
            return Reply(304, headers)
        return range_reply(request, headers, len(content), lambda at, end: content[at:end])

    def _list(self, request):
        asked = parameters(request)
        prefix, delimiter = asked.get("prefix", ""), asked.get("delimiter")
        encodes = self.encodes and asked.get("encoding-type") == "url"
        rows = {}
        for key in self.objects:
            if key.startswith(prefix):
                name, slash, _ = key[len(prefix):].partition(delimiter or "\0\0")
                rows[prefix + name + slash] = bool(slash)
        keys = self.arrange(rows)
        start = int(asked.get("continuation-token", "0").partition("+")[0])
        start = sum(key <= asked["marker"] for key in keys) if "marker" in asked else start
        end = start + self.page_size()
        parts, modified = [], time.strftime("%Y-%m-%dT%H:%M:%S.000Z", time.gmtime(self.modified))
        for key in keys[start:end]:
            text = quote_plus(key, safe="/") if encodes else escape(key)
            if rows[key]:
                parts.append(element("CommonPrefixes", element("Prefix", text)))
            else:
                facts = {"Key": text, "Size": len(self.objects[key]), "LastModified": modified}
                parts.append(element("Contents", *map(element, facts, facts.values())))
        parts.append(element("IsTruncated", str(end < len(keys)).lower()))
        if end < len(keys) and self.has_tokens:
            parts.append(element("NextContinuationToken", f"{end}+/={len(self._requests)}"))
        if encodes:
            parts.append(element("EncodingType", "url"))
        return document(element("ListBucketResult", *parts))


def mount_bucket(larderfs, bucket, prefix="", **options):
    return larderfs.mount(f"s3://{NAME}/{prefix}", s3_endpoint=bucket.url, **options)


def files_of(folder):
    """As a bucket has them."""
    paths = [path for path in folder.rglob("*") if path.is_file()]
    return {str(path.relative_to(folder)): path.read_bytes() for path in paths}
