fn main() -> std::process::ExitCode {
    sosedge::cli::main()
}
