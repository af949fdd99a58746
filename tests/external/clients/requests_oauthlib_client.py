"""A 2-legged client with requests-oauthlib."""

import os

from oauthlib.oauth2 import BackendApplicationClient
from requests_oauthlib import OAuth2Session

base = os.environ["BROKER_URL"]
session = OAuth2Session(client=BackendApplicationClient(client_id="service"))
session.fetch_token(
    base + "/oauth/v2/tokens",
    client_secret=os.environ["CALLER_KEY"],
    scope=["employer_access", "employer.advertising.campaign.read"],
    employer=os.environ["EMPLOYER_ID"],
)
print(session.get(base + "/ads/v1/campaigns").json())
