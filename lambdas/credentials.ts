// Built in place of the SDK's credential chain. Lambda puts a function's credentials in its environment, and the
// rest of the chain would bring single sign-on, token exchange and their cryptography into the bundle.
export { fromEnv as defaultProvider } from '@aws-sdk/credential-provider-env';
