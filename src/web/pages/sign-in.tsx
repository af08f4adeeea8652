import type { VNode } from "preact";
import { useEffect, useRef } from "preact/hooks";
import { Notice } from "../components/panels.tsx";
import { capitalise } from "../format.ts";
import { useLiveState, useTitle } from "../hooks.ts";
import { indicator } from "../indicators.ts";

export function SignInPage({ reason, tried }: { reason: string; tried: boolean }): VNode {
  useTitle("Sign in");
  const feed = useLiveState();
  const input = useRef<HTMLInputElement>(null);
  useEffect(() => input.current?.focus(), []);
  // How to write the header is no help to somebody with a form before them.
  const cause = capitalise(reason.replace(/ Send one as .*/, ""));
  const unconfigured = reason.includes("--tokens-file");
  const submit = (event: Event): void => {
    event.preventDefault();
    feed.signIn(input.current?.value.trim());
  };
  return (
    <form class="card sign-in" onSubmit={submit}>
      <h1>Sign in</h1>
      <p class="muted">
        Give a token from Belay's tokens file. It needs <code>read</code>, and <code>command</code> for the buttons.
      </p>
      {(tried || unconfigured) && (
        <Notice
          mark={indicator(unconfigured ? "No tokens are set up" : "The token was refused", "bad", "cross")}
          urgent
        >
          {cause}
        </Notice>
      )}
      <label class="field">
        Token
        <input
          ref={input}
          class="input"
          type="password"
          autocomplete="current-password"
          required
          pattern="\s*[\x21-\x7e]+\s*"
          title="Letters, digits and punctuation, with no spaces"
        />
      </label>
      <button type="submit" class="button primary">
        Sign in
      </button>
      <p class="aside">The token is kept only in this tab.</p>
    </form>
  );
}
