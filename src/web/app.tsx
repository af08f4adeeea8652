import "uplot/dist/uPlot.min.css";
import "./styles/base.css";
import "./styles/frame.css";
import "./styles/parts.css";
import "./styles/overview.css";
import "./styles/release.css";
import "./styles/evidence.css";
import "./styles/log.css";
import { render } from "preact";
import { ApiClient } from "./api.ts";
import { Layout } from "./layout.tsx";
import { LiveState } from "./live-state.ts";

render(<Layout feed={new LiveState(new ApiClient())} />, document.getElementById("app") ?? document.body);
