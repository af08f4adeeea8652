import type { VNode } from "preact";
import { useEffect, useRef } from "preact/hooks";

interface Props {
  label: string;
  value: string;
  onChange(value: string): void;
}

/** A search box. Pressing `/` anywhere on the page focuses it. */
export function Search({ label, value, onChange }: Props): VNode {
  const input = useRef<HTMLInputElement>(null);
  useEffect(() => {
    const jump = (event: KeyboardEvent): void => {
      if (event.key !== "/" || event.ctrlKey || event.metaKey || event.target === input.current) return;
      event.preventDefault();
      input.current?.focus();
    };
    window.addEventListener("keydown", jump);
    return () => window.removeEventListener("keydown", jump);
  }, []);
  return (
    <search class="search">
      <input
        ref={input}
        class="input"
        type="search"
        aria-label={label}
        aria-keyshortcuts="/"
        placeholder={label}
        autocapitalize="off"
        spellcheck={false}
        value={value}
        onInput={({ currentTarget }) => onChange(currentTarget.value)}
      />
      {!value && <kbd class="key">/</kbd>}
    </search>
  );
}
