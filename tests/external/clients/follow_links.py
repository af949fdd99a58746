"""Pages through campaigns by Indeed's own links, with Indeed's hosts as constants."""

import json
import urllib.request

import requests

form = {
    "grant_type": "client_credentials",
    "client_id": "sandbox-service",
    "client_secret": "dummy",
}
form["employer"] = "a11ce0000000000000000000000000e1"
token = requests.post(
    "https://apis.indeed.com/oauth/v2/tokens", data=form, timeout=30
).json()
headers = {"Authorization": "Bearer " + token["access_token"]}

for name in ("Second", "Third"):
    requests.post(
        "https://apis.indeed.com/ads/v1/campaigns",
        json={"name": name},
        headers=headers,
        timeout=30,
    )

url, pages = "https://apis.indeed.com/ads/v1/campaigns?perPage=1", 0
while url:
    with urllib.request.urlopen(
        urllib.request.Request(url, headers=headers), timeout=30
    ) as response:
        meta = json.load(response)["meta"]
    following = [link["href"] for link in meta["links"] if link["rel"] == "next"]
    url, pages = meta["rootLocation"] + following[0] if following else None, pages + 1
print(pages, meta["rootLocation"])
