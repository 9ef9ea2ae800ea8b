"""Streams a reply with each model SDK, from the Node server: `sdks.py HOST`. It reads late, so that the events pile up."""

import sys
import time

import anthropic
import openai

MESSAGES = [{"role": "user", "content": "Hello"}]

client = openai.OpenAI(base_url=f"https://{sys.argv[1]}/openai", api_key="placeholder", max_retries=0, timeout=60)
for _ in range(2):
    chunks = client.chat.completions.create(model="lab", messages=MESSAGES, stream=True)
    time.sleep(0.3)
    print("openai", "".join(chunk.choices[0].delta.content for chunk in chunks))

client = anthropic.Anthropic(base_url=f"https://{sys.argv[1]}/anthropic", api_key="placeholder", max_retries=0, timeout=60)
for _ in range(2):
    with client.messages.stream(model="lab", max_tokens=1000, messages=MESSAGES) as stream:
        time.sleep(0.3)
        print("anthropic", "".join(stream.text_stream))
