import type { VNode } from "preact";
import { useEffect, useRef } from "preact/hooks";
import { Notice } from "../components/panels.tsx";
import { capitalise } from "../format.ts";
import { useLiveState, useTitle } from "../hooks.ts";
import { indicator } from "../indicators.ts";

export function SignInPage({ reason, tokenWasSent }: { reason: string; tokenWasSent: boolean }): VNode {
  useTitle("Sign in");
  const live = useLiveState();
  const input = useRef<HTMLInputElement>(null);
  useEffect(() => input.current?.focus(), []);
  // The API's advice about the Authorization header does not help someone who is using this form.
  const cause = capitalise(reason.replace(/ Send one as .*/, ""));
  const unconfigured = reason.includes("--tokens-file");
  const submit = (event: Event): void => {
    event.preventDefault();
    live.signIn(input.current?.value.trim());
  };
  return (
    <form class="card sign-in" onSubmit={submit}>
      <h1>Sign in</h1>
      <p class="muted">
        Enter a token from Belay's tokens file. It needs <code>read</code>, and <code>command</code> for the buttons.
      </p>
      {(tokenWasSent || unconfigured) && (
        <Notice
          indicator={indicator(unconfigured ? "No tokens are configured" : "The token was rejected", "bad", "cross")}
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
