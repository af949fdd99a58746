"""Verifies the delivery in $DELIVERY with the standardwebhooks library, and prints its type."""

import json
import os
import sys

from standardwebhooks import Webhook, WebhookVerificationError

delivery = json.loads(os.environ["DELIVERY"])
webhook = Webhook(os.environ["WEBHOOK_SECRET"])
try:
    message = webhook.verify(delivery["body"], delivery["headers"])
except WebhookVerificationError as error:
    sys.exit(f"refused: {error}")
print(message["type"])
