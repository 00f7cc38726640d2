import string
import time
from hashlib import sha256
from urllib.parse import quote, urlencode

from awscrt import auth as crt
from awscrt.http import HttpHeaders, HttpRequest
from botocore.auth import S3SigV4Auth, SigV4Auth
from hypothesis import given
from hypothesis import strategies as st
from twisted.trial.unittest import SynchronousTestCase

from s3shield.core import sigv4
from s3shield.core.secret import Secret
from s3shield.core.sigv4 import EMPTY_SHA256, Signature
from tests.support.signed import ACCESS_KEY, SECRET_KEY, signed

SECRET = Secret(SECRET_KEY)
SIGNERS = {"s3": S3SigV4Auth, "kms-xks-proxy": SigV4Auth}

names = st.text(string.ascii_lowercase + "-", min_size=1, max_size=8).map("x-amz-meta-{}".format)
# In UTF-8, "à" and "Å" end in bytes that Latin-1 takes for white space.
values = st.text(string.ascii_letters + string.punctuation + "àÅ日" + " " * 20, max_size=12)
segments = st.text(min_size=1, max_size=6).filter(lambda text: text.strip("."))


@st.composite
def requests(draw):
    service = draw(st.sampled_from(list(SIGNERS)))
    path = "/" + "/".join(quote(text, "") for text in draw(st.lists(segments, max_size=3)))
    parameters = draw(st.lists(st.tuples(segments, st.text(max_size=6)), max_size=4))
    query = urlencode(parameters, quote_via=quote)
    return signed(
        draw(st.sampled_from(["GET", "PUT", "POST"])),
        f"{path}?{query}" if query else path,
        draw(st.dictionaries(names, values, max_size=3)),
        draw(st.binary(max_size=8)),
        signer=SIGNERS[service],
        service_name=service,
    )


def verify(request, secret=SECRET, later=0):
    signature = Signature.from_headers(request.headers)
    digest = sha256(request.body.data).hexdigest()
    now = signature.signed_at + later
    signature.verify(request.method, request.target, request.headers, digest, secret, now, 300)
    return signature


class AgainstOtherSignersTests(SynchronousTestCase):
    @given(requests())
    def test_we_verify_what_botocore_signs(self, request):
        signature = verify(request)
        self.assertEqual((signature.access_key, signature.region), (ACCESS_KEY, "eu-west-1"))
        self.assertApproximates(signature.signed_at, time.time(), 60)

    @given(requests())
    def test_we_sign_as_botocore_does(self, request):
        theirs = Signature.from_headers(request.headers)
        headers = {**request.headers, "connection": "close"}
        del headers["authorization"], headers["x-amz-date"]
        sigv4.sign(
            request.method,
            request.target,
            headers,
            sha256(request.body.data).hexdigest(),
            access_key=ACCESS_KEY,
            secret_key=SECRET,
            region="eu-west-1",
            service=theirs.service,
            now=theirs.signed_at + 0.9,
        )
        self.assertEqual(headers, {**request.headers, "connection": "close"})

    @given(requests(), st.sampled_from(["method", "path", "query", "header", "body", "secret"]))
    def test_any_change_is_a_mismatch(self, request, part):
        if part == "method":
            request.method = "DELETE"
        elif part == "path":
            request.target = "/" + request.target
        elif part == "query":
            request.target += "&acl" if "?" in request.target else "?acl"
        elif part == "header":
            request.headers["host"] += "0"
        elif part == "body":
            request.body.data += b"\0"
        secret = Secret("other") if part == "secret" else SECRET
        self.assertRaises(sigv4.Mismatch, verify, request, secret)

    def test_we_verify_what_the_crt_signs(self):
        config = crt.AwsSigningConfig(
            credentials_provider=crt.AwsCredentialsProvider.new_static(ACCESS_KEY, SECRET_KEY),
            region="us-east-1",
            service="s3",
            use_double_uri_encode=False,
            should_normalize_uri_path=False,
        )
        target = "/b/a%20b//../c?z=1&a-b=2&a=%2F&uploads"
        request = HttpRequest("GET", target, HttpHeaders([("Host", "h"), ("X-Amz-A", "b   c")]))
        result = crt.aws_sign_request(request, config).result(10)
        headers = {name.lower(): value for name, value in result.headers}
        signature = Signature.from_headers(headers)
        signature.verify("GET", target, headers, EMPTY_SHA256, SECRET, time.time(), 300)
        self.assertEqual(signature.signed_headers, ("host", "x-amz-a", "x-amz-date"))


class SpellingTests(SynchronousTestCase):
    def test_the_wire_may_be_encoded_otherwise_than_what_was_signed(self):
        request = signed("GET", "/b/%28%C3%A9%29~%2B?prefix=a%20b%2Fc")
        request.target = "/b/(%c3%a9)%7E+?prefix=a+b/c"
        self.assertEqual(verify(request).service, "s3")

    def test_a_plus_in_a_query_is_not_an_encoded_plus(self):
        request = signed("GET", "/b?prefix=a%2Bb")
        request.target = "/b?prefix=a+b"
        self.assertRaises(sigv4.Mismatch, verify, request)

    def test_date_stands_in_for_x_amz_date(self):
        request = signed("GET", "/b", {"Date": "replaced by botocore"})
        self.assertNotIn("x-amz-date", request.headers)
        self.assertApproximates(verify(request).signed_at, time.time(), 60)


class RefusalTests(SynchronousTestCase):
    def test_skew_is_bounded_both_ways(self):
        request = signed("GET", "/b")
        for later in (-300, 300):
            verify(request, later=later)
            self.assertRaises(sigv4.Skewed, verify, request, later=later * 1.01)

    def test_malformed_authorization(self):
        headers = signed("GET", "/b").headers
        for old, new in [
            ("HMAC", "ECDSA-P256"),
            ("aws4_request", "aws4"),
            ("/eu-west-1", ""),
            (headers["x-amz-date"][:8], "20010101"),
            ("=host;", "="),
            ("=host;", "=host;host;"),
            ("=host;", "=host;;"),
            ("Signature=", "Signature=00, Signature="),
            ("Signature=", "Other="),
        ]:
            changed = {**headers, "authorization": headers["authorization"].replace(old, new)}
            self.assertRaises(sigv4.Malformed, Signature.from_headers, changed)

    def test_bad_dates(self):
        for date in ("", "soon", "20261301T000000Z", "2026-01-01", "7 Jul 1950 21:53:04 GMT"):
            self.assertRaises(sigv4.Undated, sigv4.parse_date, date)

    @given(st.sampled_from(["authorization", "x-amz-date"]), st.data())
    def test_damage_is_a_signature_error_that_quotes_nothing(self, name, data):
        request = signed("GET", "/b")
        text = request.headers[name]
        cut = data.draw(st.integers(0, len(text) - 1))
        junk = data.draw(st.binary(max_size=4)).decode("latin-1")
        request.headers[name] = f"{text[:cut]}\xff{junk}{text[cut + 1 :]}"
        try:
            signature = verify(request)
        except sigv4.SignatureError as error:
            self.assertNotIn("\xff", str(error))
        else:
            # Only the access key is outside the signature: it is how the secret is found.
            self.assertNotEqual(signature.access_key, ACCESS_KEY)

    def test_repr_hides_the_signature(self):
        signature = verify(signed("GET", "/b"))
        self.assertNotIn(signature.value, repr(signature))
