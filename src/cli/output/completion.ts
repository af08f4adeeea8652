export interface CompletionEntry {
  name: string;
  flags: string[];
}

export const SHELLS = ["bash", "zsh", "fish"] as const;

function bash(commands: CompletionEntry[]): string {
  const cases = commands.map(({ name, flags }) => `    ${name}) words="${flags.join(" ")}" ;;`);
  return `_belay() {
  local words="" word="\${COMP_WORDS[COMP_CWORD]}"
  if [ "$COMP_CWORD" -eq 1 ]; then
    words="${commands.map(({ name }) => name).join(" ")}"
  elif [ "\${word:0:1}" = - ]; then
    case "\${COMP_WORDS[1]}" in
${cases.join("\n")}
    esac
  fi
  COMPREPLY=($(compgen -W "$words" -- "$word"))
}
complete -o default -F _belay belay
`;
}

function fish(commands: CompletionEntry[]): string {
  const lines = commands.flatMap(({ name, flags }) => [
    `complete -c belay -f -n __fish_use_subcommand -a ${name}`,
    ...flags.map((flag) => `complete -c belay -n "__fish_seen_subcommand_from ${name}" -l ${flag.slice(2)}`),
  ]);
  return `${lines.join("\n")}\n`;
}

export function completionScript(shell: (typeof SHELLS)[number], commands: CompletionEntry[]): string {
  if (shell === "fish") return fish(commands);
  return shell === "zsh" ? `autoload -U +X bashcompinit && bashcompinit\n${bash(commands)}` : bash(commands);
}
